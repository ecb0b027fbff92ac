"""Describes the surroundings of each cell in ways that contrast and brightness leave alone."""

import itertools
from typing import NamedTuple

import numpy as np

from claire_py.geometry import Array
from claire_py.matching.smoothing import gaussian

_NEIGHBOURHOOD = 3.0  # In cells.
_FAINTEST = 1e-3  # Of the image's mean square.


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
    weight, steps = trusted.astype(np.float32), steps / steps[axes].min()
    sigmas = [_NEIGHBOURHOOD / steps[axis] if axis in axes else 0 for axis in range(3)]
    spread = 1 / (gaussian(weight, sigmas) + np.float32(1e-6))

    def local_mean(weighted: Array) -> Array:
        means = gaussian(weighted, sigmas)
        means *= spread
        return means

    def scale(square: Array, own: float) -> Array:
        square = square * weight
        floor = _FAINTEST * float(square.sum()) / max(1.0, float(weight.sum())) + 1e-10
        return weight / (own * square + local_mean(square) + floor)

    slopes = [np.gradient(image, np.float32(steps[axis]), axis=axis) for axis in axes]
    squares = [slope * slope for slope in slopes]
    channels = [2 * a * b for a, b in itertools.combinations(slopes, 2)] + [squares[0] - squares[1]]
    if len(axes) == 3:
        channels.append((squares[0] + squares[1] - 2 * squares[2]) * 3**-0.5)
    edges = np.array(channels)
    edges *= scale(sum(squares[1:], squares[0]), 1.0)
    edges -= local_mean(edges)
    edges *= weight
    detail = image - local_mean(image * weight)
    return Structure(edges, (detail * np.sqrt(scale(detail * detail, 0.3)))[None], weight[None])
