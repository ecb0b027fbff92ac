"""The votes of blocks for places, and their tallies."""

from collections.abc import Callable

import numpy as np

from claire_py.geometry import Array, Shape
from claire_py.kernels.cuda.blocks import cross_correlations
from claire_py.kernels.cuda.gpu import current
from claire_py.kernels.cuda.launching import THREADS, Kernel

_ENERGIES, _ODDS = Kernel("blocks", "energies"), Kernel("blocks", "district_odds")
_CAST, _ADD = Kernel("blocks", "cast_votes"), Kernel("blocks", "add_shifted")
_GREATEST = Kernel("blocks", "greatest")


def energies(edges: Array, shade: Array, trusted: Array) -> Array:
    out = current().empty((3, *edges.shape[1:]), np.float32)
    _ENERGIES.over(out.shape, edges, shade, trusted, out)
    return out


def district_odds(
    image: tuple[Array, Array],
    voters: tuple[Array, Array],
    boxes: Array,
    least_cover: float,
    steps: Array,
    sharpness: float,
) -> tuple[Array, Array]:
    origins = np.zeros((len(voters[0]), 3), int)
    edges, shade = (
        cross_correlations(here, there, origins, boxes.shape[1:])
        for here, there in zip(voters, image, strict=True)
    )
    n0, n1, n2 = (edges.shape[1:] // steps).tolist()
    odds, covered = (current().empty((n, n0, n1, n2), np.float32) for n in (len(edges), 1))
    arguments = (edges, shade, boxes, least_cover, steps, sharpness, odds, covered)
    _ODDS.over((len(edges) * n0, n1, n2), *arguments)
    return odds, covered


def cast_votes(odds: Array, covered: Array) -> Array:
    _CAST.launch((len(odds),), (THREADS,), covered.size, covered, odds)
    return odds


def shifted_sums(images: Array, shifts: Array, window: Shape) -> Array:
    n0, n1, n2 = map(int, window)
    out = current().empty((len(shifts), n0, n1, n2), np.float32)
    _ADD.over((len(shifts) * n0, n1, n2), images, current().put(shifts.astype(np.int32)), out)
    return out


def leaders(tallies: Array) -> tuple[Array, Callable[[Shape], int]]:
    _GREATEST.over(
        tallies.shape, tallies, out := current().empty((2, *tallies.shape[1:]), np.float32)
    )
    best, layouts = current().get(out)
    return best, lambda place: int(layouts[place])
