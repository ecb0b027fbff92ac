"""Fills the ghost layers that come from a pencil itself."""

import functools
from typing import NamedTuple

import numpy as np

from claire_py.geometry import Array, Shape, last_axes
from claire_py.kernels import threads
from claire_py.kernels.backend import twinned
from claire_py.kernels.filters import bounded
from claire_py.kernels.jit import kernel
from claire_py.kernels.lanes import WIDTH, load, prefetch, store
from claire_py.kernels.vectors import flat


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
def padding(
    start: int,
    stop: int,
    source: Array,
    shape: Shape,
    margin: int,
    maps: tuple[Array, Array, Array],
    whole: bool,
    out: Array,
) -> None:
    """maps: for each index of a padded axis, that of `source` which it copies, or −1 for none.

    shape: of the source, which is flat as `out` is. whole: it is not `out` itself.
    margin: of the rows.
    """
    planes, rows, columns = maps
    n1, n2 = len(rows), len(columns)
    length, sheet, j = n2 - 2 * margin, start // n1, start % n1
    component, i = sheet // len(planes), sheet % len(planes)
    for row in range(start, stop):
        if planes[i] >= 0 and rows[j] >= 0:
            at, to = ((component * shape[0] + planes[i]) * shape[1] + rows[j]) * shape[2], row * n2
            if whole or at != to:
                first = at + columns[margin]
                for k in range(0, length, WIDTH):
                    store(out, to + margin + k, length - k, load(source, first + k, length - k))
            else:
                prefetch(out, to + 8 * n2)
            for k in range(margin):
                out[to + k] = source[at + columns[k]]
                out[to + n2 - 1 - k] = source[at + columns[n2 - 1 - k]]
        j += 1
        if j == n1:
            j, i = 0, i + 1
            if i == len(planes):
                i, component = 0, component + 1


@functools.lru_cache(maxsize=256)
def _maps(shape: Shape, rim: Rim, whole: bool) -> tuple[Array, ...]:
    maps = []
    for axis, (n, margin) in enumerate(zip(shape, rim.margins, strict=True)):
        indices = np.arange(n) - margin
        sources = bounded(indices, n - 2 * margin, rim.edge)
        sent = (sources != indices) & (axis < rim.first)
        maps.append(np.where(sent, -1, sources + (0 if whole else margin)))
    return tuple(maps)


def _copy(source: Array, rim: Rim, padded: Array) -> None:
    shape, whole = padded.shape[1:], source is not padded
    if len(padded) and all(n > 2 * m for n, m in zip(shape, rim.margins, strict=True)):
        rows = len(padded) * shape[0] * shape[1]
        work = padded.size // 2 if whole else 16 * rows
        arguments = source.shape[1:], rim.margins[2], _maps(shape, rim, whole), whole
        threads.share(padding, rows, work, flat(source), *arguments, flat(padded))


@twinned
def fill(padded: Array, rim: Rim) -> None:
    _copy(padded, rim, padded)


@twinned
def pad(local: Array, rim: Rim, padded: Array) -> None:
    """Copy components into a padded pencil, and fill its ghost layers."""
    if local.dtype == padded.dtype and local.flags.c_contiguous and local.flags.writeable:
        _copy(local, rim, padded)
    else:
        threads.copy(local, rim.inner(padded))
        fill(padded, rim)
