"""Describes the surroundings of each cell in ways that contrast and brightness leave alone."""

from typing import NamedTuple

from claire_py.geometry import Array
from claire_py.kernels.structure import channels_of
from claire_py.matching.smoothing import gaussian

_NEIGHBOURHOOD = 3.0  # In cells.


class Structure(NamedTuple):
    """Channels on a lattice, which are 0 where the image is not trusted.

    edges: the traceless part of n nᵀ less its local mean, where n is the gradient over its local
    strength. It gives the direction of an edge, and not its sign.
    shade: the image less its local mean, over its local contrast.
    """

    edges: Array
    shade: Array
    trusted: Array


def describe(image: Array, trusted: Array, steps: Array, axes: list[int]) -> Structure:
    """steps: the sides of a cell. axes: those along which cells are compared."""
    steps = steps / steps[axes].min()
    sigmas = [_NEIGHBOURHOOD / steps[axis] if axis in axes else 0 for axis in range(3)]
    return Structure(*channels_of(image, trusted, steps, axes, lambda x: gaussian(x, sigmas)))
