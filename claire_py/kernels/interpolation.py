"""Tricubic Lagrange and trilinear interpolation in a block with ghost layers."""

from typing import NamedTuple

import numpy as np

from claire_py.geometry import Array
from claire_py.kernels import threads
from claire_py.kernels.jit import inlined, kernel
from claire_py.kernels.lanes import (
    WIDTH,
    Lanes,
    floor,
    load,
    load_quad,
    ramp,
    scratch,
    store,
    store_quad,
    unzip_quads,
    zeros,
)
from claire_py.kernels.rows import component_size, neighbour_steps, row_start

# Columns of a window: how one axis of a padded block lies in the whole grid.
FIRST_CELL, CELLS, PERIOD, LOWEST, HIGHEST = range(5)

_BATCH = 4 * WIDTH
_QUADS = 4 * WIDTH
_TABLE = 12 * _BATCH


class Points(NamedTuple):
    """Positions in grid indices: `scale · values`, plus each node's own index if `origin` is set.

    values: shape (3, n0, n1, n2). Offsets from nodes keep their digits on any size of grid.
    origin: the index of the block's first node.
    """

    values: Array
    scale: float = 1.0
    origin: tuple[int, ...] | None = None

    def placement(self) -> Array:
        """Return the origin, whether to add nodes, and the scale, as kernels take them."""
        relative = self.origin is not None
        return np.array([*(self.origin or (0, 0, 0)), relative, self.scale], self.values.dtype)


@inlined
def _locate(offset: Lanes, node: Lanes, window: Array, axis: int) -> tuple[Lanes, Lanes, Lanes]:
    """Return the block's cell along one axis, the fraction within it, and whether it is held."""
    offset = min(max(offset, window[axis, LOWEST]), window[axis, HIGHEST])
    whole = floor(offset)
    cell = whole + (node - window[axis, FIRST_CELL])
    period = window[axis, PERIOD]
    cell -= period * floor((cell + 0.5) * (1 / period))
    held = cell < window[axis, CELLS]
    return cell * held, offset - whole, held


@inlined
def _locate_lanes(
    points: Array, placement: Array, window: Array, row: int, k: int, count: int
) -> tuple[Lanes, ...]:
    _, n0, n1, n2 = points.shape
    at, size = row * n2 + k, n0 * n1 * n2
    relative, scale, zero = placement[3], placement[4], zeros(points)
    node0 = zero + relative * (placement[0] + row // n1)
    node1 = zero + relative * (placement[1] + row % n1)
    node2 = relative * (ramp(points) + (placement[2] + k))
    c0, t0, held0 = _locate(scale * load(points, at, count), node0, window, 0)
    c1, t1, held1 = _locate(scale * load(points, at + size, count), node1, window, 1)
    c2, t2, held2 = _locate(scale * load(points, at + 2 * size, count), node2, window, 2)
    return c0, c1, c2, t0, t1, t2, held0 * held1 * held2


@inlined
def _store_weights(table: Array, at: int, t: Lanes, factor: Lanes) -> None:
    """Store the cubic Lagrange weights of the nodes −1, 0, 1, 2 at the fraction t."""
    inner, outer = factor * t * (t - 1) * (1 / 6), factor * (t + 1) * (t - 2) * 0.5
    store(table, at, WIDTH, inner * (2 - t))
    store(table, at + _BATCH, WIDTH, outer * (t - 1))
    store(table, at + 2 * _BATCH, WIDTH, -(outer * t))
    store(table, at + 3 * _BATCH, WIDTH, inner * (t + 1))


@inlined
def _blend_rows(field: Array, at: int, step: int, table: Array, p: int) -> Lanes:
    return (
        load_quad(field, at) * table[p + 4 * _BATCH]
        + load_quad(field, at + step) * table[p + 5 * _BATCH]
        + load_quad(field, at + 2 * step) * table[p + 6 * _BATCH]
        + load_quad(field, at + 3 * step) * table[p + 7 * _BATCH]
    )


@kernel
def tricubic(
    start: int, stop: int, field: Array, window: Array, points: Array, placement: Array,
    add: bool, out: Array,
) -> None:
    """Weights are found for many points at once; each point then blends 16 rows of four."""
    shape = points.shape[1:]
    plane, step = neighbour_steps(field)
    table, quads = scratch(field, _TABLE), scratch(field, _QUADS)
    corners = scratch(np.int64(0), _BATCH)
    one = zeros(field) + 1
    for row in range(start, stop):
        target = row_start(out, shape, row)
        for batch in range(0, shape[2], _BATCH):
            length = min(_BATCH, shape[2] - batch)
            for p in range(0, length, WIDTH):
                c0, c1, c2, t0, t1, t2, held = _locate_lanes(
                    points, placement, window, row, batch + p, length - p
                )
                store(corners, p, WIDTH, int(c0) * plane + int(c1) * step + int(c2))
                _store_weights(table, p, t0, held)
                _store_weights(table, p + 4 * _BATCH, t1, one)
                _store_weights(table, p + 8 * _BATCH, t2, one)
            for component in range(len(field)):
                base = component * component_size(field)
                for p in range(0, length, WIDTH):
                    for lane in range(WIDTH):
                        q = max(p + lane, 0)  # Spares the test for a negative index.
                        at = base + corners[q]
                        blend = (
                            _blend_rows(field, at, step, table, q) * table[q]
                            + _blend_rows(field, at + plane, step, table, q) * table[q + _BATCH]
                            + _blend_rows(field, at + 2 * plane, step, table, q)
                            * table[q + 2 * _BATCH]
                            + _blend_rows(field, at + 3 * plane, step, table, q)
                            * table[q + 3 * _BATCH]
                        )
                        store_quad(quads, 4 * lane, blend)
                    a, b, c, d = unzip_quads(quads)
                    value = (
                        a * load(table, p + 8 * _BATCH, WIDTH)
                        + b * load(table, p + 9 * _BATCH, WIDTH)
                        + c * load(table, p + 10 * _BATCH, WIDTH)
                        + d * load(table, p + 11 * _BATCH, WIDTH)
                    )
                    to = target + component * component_size(out) + batch + p
                    if add:
                        value += load(out, to, length - p)
                    store(out, to, length - p, value)


@inlined
def _blend_square(field: Array, at: Lanes, step: int, t1: Lanes, t2: Lanes) -> Lanes:
    a, b, c, d = field[at], field[at + 1], field[at + step], field[at + (step + 1)]
    near, far = a + t2 * (b - a), c + t2 * (d - c)
    return near + t1 * (far - near)


@kernel
def trilinear(
    start: int, stop: int, field: Array, window: Array, points: Array, placement: Array,
    add: bool, out: Array,
) -> None:
    shape = points.shape[1:]
    plane, step = neighbour_steps(field)
    for row in range(start, stop):
        target = row_start(out, shape, row)
        for k in range(0, shape[2], WIDTH):
            c0, c1, c2, t0, t1, t2, held = _locate_lanes(
                points, placement, window, row, k, shape[2] - k
            )
            corner = int(c0) * plane + int(c1) * step + int(c2)
            for component in range(len(field)):
                at = corner + (component * component_size(field) + plane + step + 1)
                near = _blend_square(field, at, step, t1, t2)
                far = _blend_square(field, at + plane, step, t1, t2)
                value = held * (near + t0 * (far - near))
                to = target + component * component_size(out) + k
                if add:
                    value += load(out, to, shape[2] - k)
                store(out, to, shape[2] - k, value)


@kernel
def _mark_held(
    start: int, stop: int, window: Array, points: Array, placement: Array, out: Array
) -> None:
    n2 = points.shape[3]
    flags = scratch(points, WIDTH)
    for row in range(start, stop):
        for k in range(0, n2, WIDTH):
            store(flags, 0, WIDTH, _locate_lanes(points, placement, window, row, k, n2 - k)[6])
            for lane in range(min(WIDTH, n2 - k)):
                out[row * n2 + k + lane] = flags[lane] == 0


def interpolate(
    field: Array, window: Array, points: Points, out: Array, *,
    order: int = 3, add: bool = False,
) -> None:
    """Write, or add, the padded `field` at `points` to `out`; both have a leading component axis.

    Points whose stencil is not in the block give zero.
    """
    _, n0, n1, _ = points.values.shape
    threads.share(
        tricubic if order == 3 else trilinear, n0 * n1, 2 * len(field) * points.values.size,
        field, window, points.values, points.placement(), add, out,
    )


def find_strays(window: Array, points: Points) -> Array:
    """Return the flat indices of the points whose stencil is not in the block."""
    _, n0, n1, n2 = points.values.shape
    stray = np.empty(n0 * n1 * n2, bool)
    threads.share(_mark_held, n0 * n1, stray.size, window, points.values, points.placement(), stray)
    return np.flatnonzero(stray)
