"""Tricubic Lagrange and trilinear interpolation in a pencil with ghost layers.

Under a smooth map, neighbouring points nearly always lie in neighbouring cells, give or take one.
Such a *train* of points is interpolated by whole-vector loads, with a stencil one wider and each
lane's weights shifted within it. Other points fetch their own stencils.
"""

from typing import NamedTuple

import numpy as np

from claire_py.geometry import Array
from claire_py.kernels import threads
from claire_py.kernels.backend import twinned
from claire_py.kernels.jit import inlined, kernel
from claire_py.kernels.lanes import (
    WIDTH,
    Lanes,
    anywhere,
    floor,
    least,
    load,
    load_quad,
    prefetch,
    ramp,
    scratch,
    store,
    store_quad,
    unzip_quads,
    zeros,
)
from claire_py.kernels.rows import component_size, neighbour_steps, row_start

# Columns of a window: how one axis of a padded pencil lies in the whole grid.
FIRST_CELL, CELLS, PERIOD, LOWEST, HIGHEST = range(5)

_QUADS = 4 * WIDTH
_AXIS = 5 * WIDTH  # Room for one axis's weights in the table.
_TABLE = 3 * _AXIS
_AHEAD = 16 * WIDTH  # How far to prefetch: the CPU alone is late with this many streams.


class Points(NamedTuple):
    """Positions in grid indices: `scale · values`, plus each node's own index if `origin` is set.

    values: shape (3, n0, n1, n2). Offsets from nodes keep their digits on any size of grid.
    origin: the index of the pencil's first node.
    """

    values: Array
    scale: float = 1.0
    origin: tuple[int, ...] | None = None

    def placement(self) -> Array:
        """Return the origin, whether to add nodes, and the scale, as kernels take them."""
        relative = self.origin is not None
        return np.array([*(self.origin or (0, 0, 0)), relative, self.scale], self.values.dtype)


@inlined
def _row_cells(points: Array, placement: Array, window: Array, row: int) -> tuple[Lanes, ...]:
    """Return the pencil's cells in which a row's first points lie, if their values are zero."""
    (i, j), relative, zero = divmod(row, points.shape[2]), placement[3], zeros(placement)
    return (
        relative * (zero + placement[0] + i) - window[0, FIRST_CELL],
        relative * (zero + placement[1] + j) - window[1, FIRST_CELL],
        relative * (ramp(placement) + placement[2]) - window[2, FIRST_CELL],
    )


@inlined
def _locate(offset: Lanes, home: Lanes, window: Array, axis: int) -> tuple[Lanes, Lanes]:
    """Return the cell along one axis, and the fraction within it."""
    node = home + window[axis, FIRST_CELL]
    offset = min(max(offset, window[axis, LOWEST] - node), window[axis, HIGHEST] - node)
    whole = floor(offset)
    return whole + home, offset - whole


@inlined
def _wrap(cell: Lanes, window: Array, axis: int) -> tuple[Lanes, Lanes]:
    """Return the cell within one period, and whether the pencil holds it."""
    period = window[axis, PERIOD]
    cell -= period * floor((cell + 0.5) * (1 / period))
    held = cell < window[axis, CELLS]
    return cell * held, held


@inlined
def _locate_lanes(
    points: Array, placement: Array, window: Array, homes: tuple[Lanes, ...], row: int, k: int
) -> tuple[Lanes, ...]:
    """Return the cells and fractions along each axis, and whether the pencil holds each point."""
    _, n0, n1, n2 = points.shape
    at, size, count = row * n2 + k, n0 * n1 * n2, n2 - k
    for axis in range(3):
        prefetch(points, at + axis * size + _AHEAD)
    scale, along = placement[4], homes[2] + placement[3] * (zeros(points) + k)
    c0, t0 = _locate(scale * load(points, at, count), homes[0], window, 0)
    c1, t1 = _locate(scale * load(points, at + size, count), homes[1], window, 1)
    c2, t2 = _locate(scale * load(points, at + 2 * size, count), along, window, 2)
    beyond = max(max(c0 - window[0, CELLS], c1 - window[1, CELLS]), c2 - window[2, CELLS])
    if not anywhere(min(min(min(c0, c1), c2), -1 - beyond) < 0):  # All lie within the pencil.
        return c0, c1, c2, t0, t1, t2, zeros(points) + 1
    c0, held0 = _wrap(c0, window, 0)
    c1, held1 = _wrap(c1, window, 1)
    c2, held2 = _wrap(c2, window, 2)
    return c0, c1, c2, t0, t1, t2, held0 * held1 * held2


@inlined
def _from_least(cells: Lanes, count: int, lanes: Lanes) -> tuple[int, Lanes]:
    """Return the least cell, and each lane's shift from it. Lanes beyond the row have none."""
    if count < WIDTH:
        low = least(cells + (lanes > count - 1) * 1e6)
        return int(low), (cells - low) * (lanes < count)
    low = least(cells)
    return int(low), cells - low


@inlined
def _train(
    field: Array, c0: Lanes, c1: Lanes, c2: Lanes, count: int
) -> tuple[int, Lanes, Lanes, Lanes]:
    """Return the flat place of the lanes' common corner, or −1, and each lane's shift from it."""
    lanes, (plane, step) = ramp(field), neighbour_steps(field)
    low0, s0 = _from_least(c0, count, lanes)
    low1, s1 = _from_least(c1, count, lanes)
    low2, s2 = _from_least(c2 - lanes, count, lanes)
    corner = low0 * plane + low1 * step + low2
    fits = corner + 4 * (plane + step + 1) + WIDTH <= component_size(field)
    return (corner if fits and not anywhere(max(max(s0, s1), s2) > 1.5) else -1), s0, s1, s2


@inlined
def _cubic_weights(t: Lanes, factor: Lanes) -> tuple[Lanes, ...]:
    """Return the Lagrange weights of the nodes −1, 0, 1, 2 at the fraction t."""
    inner, outer = factor * t * (t - 1) * (1 / 6), factor * (t + 1) * (t - 2) * 0.5
    return inner * (2 - t), outer * (t - 1), -(outer * t), inner * (t + 1)


@inlined
def _tabulate(table: Array, axis: int, weights: tuple[Lanes, ...], shift: Lanes) -> int:
    """Store four weights, moved up by one node where `shift` is 1; return 1 if any lane is."""
    (a, b, c, d), at = weights, axis * _AXIS
    store(table, at, WIDTH, a - shift * a)
    store(table, at + WIDTH, WIDTH, b + shift * (a - b))
    store(table, at + 2 * WIDTH, WIDTH, c + shift * (b - c))
    store(table, at + 3 * WIDTH, WIDTH, d + shift * (c - d))
    store(table, at + 4 * WIDTH, WIDTH, shift * d)
    return int(anywhere(shift))


@inlined
def _blend_train(
    field: Array, at: int, table: Array, widths: tuple[int, int, int], cubic: bool
) -> Lanes:
    (plane, step), value, last = neighbour_steps(field), zeros(field), 2 * _AXIS
    w0, w1 = load(table, last, WIDTH), load(table, last + WIDTH, WIDTH)
    w2, w3 = load(table, last + 2 * WIDTH, WIDTH), load(table, last + 3 * WIDTH, WIDTH)
    w4 = load(table, last + 4 * WIDTH, WIDTH)
    for a in range(widths[0]):
        sheet, row = zeros(field), at + a * plane
        for b in range(widths[1]):
            line = load(field, row, WIDTH) * w0 + load(field, row + 1, WIDTH) * w1
            if widths[2] > 2:
                line += load(field, row + 2, WIDTH) * w2
            if cubic:
                line += load(field, row + 3, WIDTH) * w3
                if widths[2] > 4:
                    line += load(field, row + 4, WIDTH) * w4
            sheet += line * load(table, _AXIS + b * WIDTH, WIDTH)
            row += step
        value += sheet * load(table, a * WIDTH, WIDTH)
    return value


@inlined
def _blend_rows(field: Array, at: int, step: int, table: Array, lane: int) -> Lanes:
    return (
        load_quad(field, at) * table[_AXIS + lane]
        + load_quad(field, at + step) * table[_AXIS + WIDTH + lane]
        + load_quad(field, at + 2 * step) * table[_AXIS + 2 * WIDTH + lane]
        + load_quad(field, at + 3 * step) * table[_AXIS + 3 * WIDTH + lane]
    )


@inlined
def _blend_apart(field: Array, base: int, corners: Array, table: Array, quads: Array) -> Lanes:
    """Each point blends its 16 rows of four; the last axis is then done for all at once."""
    plane, step = neighbour_steps(field)
    for lane in range(WIDTH):
        at, q = base + corners[lane], lane % WIDTH  # Spares the test for a negative index.
        blend = _blend_rows(field, at, step, table, q) * table[q]
        blend += _blend_rows(field, at + plane, step, table, q) * table[q + WIDTH]
        blend += _blend_rows(field, at + 2 * plane, step, table, q) * table[q + 2 * WIDTH]
        blend += _blend_rows(field, at + 3 * plane, step, table, q) * table[q + 3 * WIDTH]
        store_quad(quads, 4 * lane, blend)
    (a, b, c, d), last = unzip_quads(quads), 2 * _AXIS
    value = a * load(table, last, WIDTH) + b * load(table, last + WIDTH, WIDTH)
    return (
        value + c * load(table, last + 2 * WIDTH, WIDTH) + d * load(table, last + 3 * WIDTH, WIDTH)
    )


@inlined
def _deliver(out: Array, to: int, count: int, value: Lanes) -> None:
    prefetch(out, to + _AHEAD)
    store(out, to, count, value)


@kernel
def tricubic(
    start: int,
    stop: int,
    field: Array,
    window: Array,
    points: Array,
    placement: Array,
    out: Array,
) -> None:
    shape, (plane, step), one = points.shape[1:], neighbour_steps(field), zeros(field) + 1
    table, quads, corners = (
        scratch(field, _TABLE),
        scratch(field, _QUADS),
        scratch(np.int64(0), WIDTH),
    )
    for row in range(start, stop):
        homes, target = _row_cells(points, placement, window, row), row_start(out, shape, row)
        for k in range(0, shape[2], WIDTH):
            c0, c1, c2, t0, t1, t2, held = _locate_lanes(points, placement, window, homes, row, k)
            corner, s0, s1, s2 = _train(field, c0, c1, c2, shape[2] - k)
            if corner < 0:
                s0 = s1 = s2 = zeros(field)
                store(corners, 0, WIDTH, int(c0) * plane + int(c1) * step + int(c2))
            widths = (
                4 + _tabulate(table, 0, _cubic_weights(t0, held), s0),
                4 + _tabulate(table, 1, _cubic_weights(t1, one), s1),
                4 + _tabulate(table, 2, _cubic_weights(t2, one), s2),
            )
            for component in range(len(field)):
                base = component * component_size(field)
                if corner < 0:
                    value = _blend_apart(field, base, corners, table, quads)
                else:
                    value = _blend_train(field, base + corner, table, widths, True)
                _deliver(out, target + component * component_size(out) + k, shape[2] - k, value)


@inlined
def _blend_square(field: Array, at: Lanes, step: int, t1: Lanes, t2: Lanes) -> Lanes:
    a, b, c, d = field[at], field[at + 1], field[at + step], field[at + (step + 1)]
    near, far = a + t2 * (b - a), c + t2 * (d - c)
    return near + t1 * (far - near)


@kernel
def trilinear(
    start: int,
    stop: int,
    field: Array,
    window: Array,
    points: Array,
    placement: Array,
    out: Array,
) -> None:
    shape, (plane, step), table = points.shape[1:], neighbour_steps(field), scratch(field, _TABLE)
    zero = zeros(field)
    for row in range(start, stop):
        homes, target = _row_cells(points, placement, window, row), row_start(out, shape, row)
        for k in range(0, shape[2], WIDTH):
            c0, c1, c2, t0, t1, t2, held = _locate_lanes(points, placement, window, homes, row, k)
            corner, s0, s1, s2 = _train(field, c0, c1, c2, shape[2] - k)
            widths = (
                2 + _tabulate(table, 0, (held - held * t0, held * t0, zero, zero), s0),
                2 + _tabulate(table, 1, (1 - t1, t1, zero, zero), s1),
                2 + _tabulate(table, 2, (1 - t2, t2, zero, zero), s2),
            )
            for component in range(len(field)):
                base = component * component_size(field) + plane + step + 1
                if corner < 0:
                    at = int(c0) * plane + int(c1) * step + int(c2) + base
                    near = _blend_square(field, at, step, t1, t2)
                    value = held * (
                        near + t0 * (_blend_square(field, at + plane, step, t1, t2) - near)
                    )
                else:
                    value = _blend_train(field, base + corner, table, widths, False)
                _deliver(out, target + component * component_size(out) + k, shape[2] - k, value)


@kernel
def _mark_held(
    start: int, stop: int, window: Array, points: Array, placement: Array, out: Array
) -> None:
    n2 = points.shape[3]
    flags = scratch(points, WIDTH)
    for row in range(start, stop):
        homes = _row_cells(points, placement, window, row)
        for k in range(0, n2, WIDTH):
            store(flags, 0, WIDTH, _locate_lanes(points, placement, window, homes, row, k)[6])
            for lane in range(min(WIDTH, n2 - k)):
                out[row * n2 + k + lane] = flags[lane] == 0


@twinned
def interpolate(
    field: Array,
    window: Array,
    points: Points,
    out: Array,
    *,
    order: int = 3,
    planes: range | None = None,
) -> None:
    """Write the padded `field` at `points` to `out`; both have a leading component axis.

    Points whose stencil is not in the pencil give zero. planes: of the points, if not all.
    """
    _, n0, n1, n2 = points.values.shape
    planes = range(n0) if planes is None else planes
    threads.share(
        tricubic if order == 3 else trilinear,
        len(planes) * n1,
        6 * len(field) * len(planes) * n1 * n2,
        field,
        window,
        points.values,
        points.placement(),
        out,
        first=planes.start * n1,
    )


@twinned
def find_strays(window: Array, points: Points) -> Array:
    """Return the flat indices of the points whose stencil is not in the pencil."""
    _, n0, n1, n2 = points.values.shape
    stray = np.empty(n0 * n1 * n2, bool)
    threads.share(_mark_held, n0 * n1, stray.size, window, points.values, points.placement(), stray)
    return np.flatnonzero(stray)
