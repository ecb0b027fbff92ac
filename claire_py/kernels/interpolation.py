"""Tricubic Lagrange and trilinear interpolation in a pencil with ghost layers.

Under a smooth map, neighbouring points nearly always lie in neighbouring cells, give or take one.
Such a *train* of points gets its cubics by whole-vector loads, with a stencil one wider and each
lane's weights shifted within it. Other points, and all linear ones, fetch their own stencils.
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
    load_pairs,
    load_quad,
    prefetch,
    ramp,
    scratch,
    stash,
    store,
    store_quad,
    unzip_quads,
    zeros,
)
from claire_py.kernels.rows import component_size, neighbour_steps, row_start

# Columns of a window: how one axis of a padded pencil lies in the whole grid.
FIRST_CELL, CELLS, PERIOD, LOWEST, HIGHEST = range(5)

_LOW_BITS = 2**32 - 1
# A run of points is first located, and then read. One loop for both would wait on itself.
_RUN = 128
_CELL, _FRACTION, _HELD, _FOUND = 0, 3, 6, 7  # What is noted of each point.
_ALL_FOUND, _QUADS = _FOUND * _RUN, 4 * WIDTH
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
def _locate_run(
    points: Array, placement: Array, window: Array, row: int, first: int, count: int, found: Array
) -> None:
    """Note the cells and fractions of some points of a row, and whether they are held."""
    _, n0, n1, n2 = points.shape
    (i, j), relative, scale, zero = divmod(row, n1), placement[3], placement[4], zeros(points)
    home0 = relative * (zero + placement[0] + i) - window[0, FIRST_CELL]
    home1 = relative * (zero + placement[1] + j) - window[1, FIRST_CELL]
    home2 = relative * (ramp(points) + placement[2] + first) - window[2, FIRST_CELL]
    size, one = n0 * n1 * n2, zero + 1
    for k in range(0, count, WIDTH):
        at, left = row * n2 + first + k, count - k
        for axis in range(3):
            prefetch(points, at + axis * size + _AHEAD)
        c0, t0 = _locate(scale * load(points, at, left), home0, window, 0)
        c1, t1 = _locate(scale * load(points, at + size, left), home1, window, 1)
        c2, t2 = _locate(scale * load(points, at + 2 * size, left), home2, window, 2)
        beyond = max(max(c0 - window[0, CELLS], c1 - window[1, CELLS]), c2 - window[2, CELLS])
        home2, held = home2 + relative * (zero + WIDTH), one
        if anywhere(min(min(min(c0, c1), c2), -1 - beyond) < 0):  # Some lie beyond the pencil.
            c0, held0 = _wrap(c0, window, 0)
            c1, held1 = _wrap(c1, window, 1)
            c2, held2 = _wrap(c2, window, 2)
            held = held0 * held1 * held2
        stash(found, _FOUND * k, (c0, c1, c2, t0, t1, t2, held))


@inlined
def _found(found: Array, k: int, what: int) -> Lanes:
    return load(found, _FOUND * k + what * WIDTH, WIDTH)


@inlined
def _three(found: Array, k: int, what: int) -> tuple[Lanes, Lanes, Lanes]:
    return _found(found, k, what), _found(found, k, what + 1), _found(found, k, what + 2)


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
def _places(cells: tuple[Lanes, Lanes, Lanes], plane: int, step: int) -> Lanes:
    """The masks change nothing, but allow the multiplications of 32 bits that a CPU has."""
    return int(cells[0]) * (plane & _LOW_BITS) + int(cells[1]) * (step & _LOW_BITS) + int(cells[2])


@inlined
def _cubic_weights(t: Lanes, factor: Lanes) -> tuple[Lanes, ...]:
    """Return the Lagrange weights of the nodes −1, 0, 1, 2 at the fraction t."""
    inner, outer = factor * t * (t - 1) * (1 / 6), factor * (t + 1) * (t - 2) * 0.5
    return inner * (2 - t), outer * (t - 1), -(outer * t), inner * (t + 1)


@inlined
def _tabulate(table: Array, at: int, weights: tuple[Lanes, ...], shift: Lanes) -> int:
    """Store four weights, moved up by one node where `shift` is 1; return how many count."""
    a, b, c, d = weights
    moved = a - shift * a, b + shift * (a - b), c + shift * (b - c), d + shift * (c - d), shift * d
    stash(table, at, moved)
    return 4 + int(anywhere(shift))


@inlined
def _blend_train(field: Array, at: int, table: Array, widths: tuple[int, int, int]) -> Lanes:
    (plane, step), value, last = neighbour_steps(field), zeros(field), 2 * _AXIS
    w0, w1 = load(table, last, WIDTH), load(table, last + WIDTH, WIDTH)
    w2, w3 = load(table, last + 2 * WIDTH, WIDTH), load(table, last + 3 * WIDTH, WIDTH)
    w4 = load(table, last + 4 * WIDTH, WIDTH)
    for a in range(widths[0] if plane else 1):
        sheet, row = zeros(field), at + a * plane
        for b in range(widths[1]):
            line = load(field, row, WIDTH) * w0 + load(field, row + 1, WIDTH) * w1
            line += load(field, row + 2, WIDTH) * w2
            line += load(field, row + 3, WIDTH) * w3
            if widths[2] > 4:
                line += load(field, row + 4, WIDTH) * w4
            sheet += line * load(table, _AXIS + b * WIDTH, WIDTH)
            row += step
        value += sheet * load(table, a * WIDTH, WIDTH)
    return value


@inlined
def _blend_rows(field: Array, at: int, step: int, weights: tuple[float, ...]) -> Lanes:
    return (
        load_quad(field, at) * weights[0]
        + load_quad(field, at + step) * weights[1]
        + load_quad(field, at + 2 * step) * weights[2]
        + load_quad(field, at + 3 * step) * weights[3]
    )


@inlined
def _blend_apart(field: Array, base: int, corners: Array, table: Array, quads: Array) -> Lanes:
    """Each point blends its 16 rows of four; the last axis is then done for all at once."""
    plane, step = neighbour_steps(field)
    for lane in range(WIDTH):
        q = lane % WIDTH  # Spares the test for a negative index.
        at, w = base + corners[q], _AXIS + q
        across = table[w], table[w + WIDTH], table[w + 2 * WIDTH], table[w + 3 * WIDTH]
        blend = _blend_rows(field, at, step, across) * table[q]
        if plane:
            for a in range(1, 4):
                blend += _blend_rows(field, at + a * plane, step, across) * table[q + a * WIDTH]
        store_quad(quads, 4 * q, blend)
    (p0, p1, p2, p3), last = unzip_quads(quads), 2 * _AXIS
    value = p0 * load(table, last, WIDTH) + p1 * load(table, last + WIDTH, WIDTH)
    value += p2 * load(table, last + 2 * WIDTH, WIDTH)
    return value + p3 * load(table, last + 3 * WIDTH, WIDTH)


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
    found, table = scratch(field, _ALL_FOUND), scratch(field, _TABLE)
    quads, corners = scratch(field, _QUADS), scratch(np.int64(0), WIDTH)
    for row in range(start, stop):
        for first in range(0, shape[2], _RUN):
            count, target = min(_RUN, shape[2] - first), row_start(out, shape, row) + first
            _locate_run(points, placement, window, row, first, count, found)
            for k in range(0, count, WIDTH):
                cells, (t0, t1, t2) = _three(found, k, _CELL), _three(found, k, _FRACTION)
                corner, s0, s1, s2 = _train(field, cells[0], cells[1], cells[2], count - k)
                if corner < 0:
                    s0 = s1 = s2 = zeros(field)
                    store(corners, 0, WIDTH, _places(cells, plane, step))
                widths = (
                    _tabulate(table, 0, _cubic_weights(t0, _found(found, k, _HELD)), s0),
                    _tabulate(table, _AXIS, _cubic_weights(t1, one), s1),
                    _tabulate(table, 2 * _AXIS, _cubic_weights(t2, one), s2),
                )
                if not plane:  # A 2D image has but one.
                    store(table, 0, WIDTH, _found(found, k, _HELD))
                for component in range(len(field)):
                    base = component * component_size(field)
                    if corner < 0:
                        value = _blend_apart(field, base, corners, table, quads)
                    else:
                        value = _blend_train(field, base + corner, table, widths)
                    _deliver(out, target + component * component_size(out) + k, count - k, value)


@inlined
def _blend_square(
    field: Array, corners: Array, k: int, at: int, step: int, t1: Lanes, t2: Lanes
) -> Lanes:
    (a, b), (c, d) = load_pairs(field, corners, k, at), load_pairs(field, corners, k, at + step)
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
    shape, (plane, step) = points.shape[1:], neighbour_steps(field)
    found, corners = scratch(field, _ALL_FOUND), scratch(np.int64(0), _RUN)
    for row in range(start, stop):
        for first in range(0, shape[2], _RUN):
            count, target = min(_RUN, shape[2] - first), row_start(out, shape, row) + first
            _locate_run(points, placement, window, row, first, count, found)
            for k in range(0, count, WIDTH):
                store(corners, k, WIDTH, _places(_three(found, k, _CELL), plane, step))
            for component in range(len(field)):
                at = component * component_size(field) + plane + step + 1
                to = target + component * component_size(out)
                for k in range(0, count, WIDTH):
                    t0, t1, t2 = _three(found, k, _FRACTION)
                    prefetch(field, at + corners[k] + plane + 3 * step)
                    value = _blend_square(field, corners, k, at, step, t1, t2)
                    if plane:
                        far = _blend_square(field, corners, k, at + plane, step, t1, t2)
                        value += t0 * (far - value)
                    _deliver(out, to + k, count - k, _found(found, k, _HELD) * value)


@kernel
def _mark_held(
    start: int, stop: int, window: Array, points: Array, placement: Array, out: Array
) -> None:
    n2, found = points.shape[3], scratch(points, _ALL_FOUND)
    for row in range(start, stop):
        for first in range(0, n2, _RUN):
            count = min(_RUN, n2 - first)
            _locate_run(points, placement, window, row, first, count, found)
            for k in range(0, count, WIDTH):
                if anywhere(1 - _found(found, k, _HELD)):
                    for lane in range(min(WIDTH, count - k)):
                        held = found[_FOUND * k + _HELD * WIDTH + lane]
                        out[row * n2 + first + k + lane] = held == 0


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
    stray = np.zeros(n0 * n1 * n2, bool)
    threads.share(_mark_held, n0 * n1, stray.size, window, points.values, points.placement(), stray)
    return np.flatnonzero(stray)
