"""Fills the ghost layers that come from a pencil itself."""

import functools
import math
from typing import NamedTuple

import numpy as np

from claire_py.geometry import Array, Shape, last_axes
from claire_py.kernels import threads
from claire_py.kernels.backend import twinned
from claire_py.kernels.filters import bounded
from claire_py.kernels.jit import kernel
from claire_py.kernels.lanes import WIDTH, load, store
from claire_py.kernels.rows import component_size, row_start


class Rim(NamedTuple):
    """margins: of each axis. edge: wrap, mirror or clamp.

    first: the axes before it are split among ranks, which send each other those ghost layers.
    """

    margins: Shape
    edge: str
    first: int = 0

    def inner(self, padded: Array) -> Array:
        sides = zip(self.margins, padded.shape[-3:], strict=True)
        return padded[last_axes(*(slice(margin, n - margin) for margin, n in sides))]


@kernel
def ghost_copies(start: int, stop: int, local: Array, sources: Array, targets: Array) -> None:
    """Copy along axis 1 of an (outer, length, inner) array."""
    _, length, inner = local.shape
    for slab in range(start, stop):
        for n in range(len(sources)):
            at, to = (slab * length + sources[n]) * inner, (slab * length + targets[n]) * inner
            if inner == 1:
                local[slab, targets[n], 0] = local[slab, sources[n], 0]
                continue
            for k in range(0, inner, WIDTH):
                store(local, to + k, inner - k, load(local, at + k, inner - k))


@kernel
def row_copies(
    start: int, stop: int, local: Array, sources: Array, targets: Array, padded: Array
) -> None:
    shape = local.shape[1:]
    rows, length, margin = shape[0] * shape[1], shape[2], (padded.shape[3] - shape[2]) // 2
    for number in range(start, stop):
        component, row = divmod(number, rows)
        at, to = number * length, component * component_size(padded) + row_start(padded, shape, row)
        for k in range(0, length, WIDTH):
            store(padded, to + k, length - k, load(local, at + k, length - k))
        for n in range(len(sources)):
            store(padded, to - margin + targets[n], 1, load(local, at - margin + sources[n], 1))


@functools.lru_cache(maxsize=256)
def _own_planes(length: int, margin: int, edge: str) -> tuple[Array, Array]:
    """Return the planes of a padded axis to copy, and where to."""
    targets = np.r_[:margin, length - margin : length]
    return margin + bounded(targets - margin, length - 2 * margin, edge), targets


def _fill_up_to(last: int, padded: Array, rim: Rim) -> None:
    # Later axes are done first, so their ghost layers go along and fill the corners.
    for axis in range(last, rim.first - 1, -1):
        if rim.margins[axis]:
            outer, length = math.prod(padded.shape[: axis + 1]), padded.shape[axis + 1]
            inner = math.prod(padded.shape[axis + 2 :])
            slabs = padded.reshape((outer, length, inner), copy=False)
            planes = _own_planes(length, rim.margins[axis], rim.edge)
            work = outer * len(planes[0]) * max(inner, WIDTH)  # One element costs a cache line.
            threads.share(ghost_copies, outer, work, slabs, *planes)


@twinned
def fill(padded: Array, rim: Rim) -> None:
    _fill_up_to(2, padded, rim)


@twinned
def pad(local: Array, rim: Rim, padded: Array) -> None:
    """Copy components into a padded pencil, and fill its ghost layers."""
    plain = local.dtype == padded.dtype and local.dtype.kind == "f" and local.size
    if plain and local.flags.c_contiguous and local.flags.writeable and rim.margins[2]:
        planes = _own_planes(padded.shape[3], rim.margins[2], rim.edge)
        rows = math.prod(local.shape[:3])  # Each row's ghosts are filled while it is at hand.
        threads.share(row_copies, rows, local.size // 2, local, *planes, padded)
        _fill_up_to(1, padded, rim)
    else:
        threads.copy(local, rim.inner(padded))
        fill(padded, rim)
