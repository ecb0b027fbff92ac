"""The loops over the fixed image for the linear measures. Nothing here grows with it."""

import math
from collections.abc import Callable

import numpy as np

from claire_py.geometry import Array, Shape
from claire_py.kernels import threads
from claire_py.kernels.backend import twinned
from claire_py.kernels.jit import Loop, inlined, kernel
from claire_py.kernels.lanes import (
    WIDTH,
    Lanes,
    add_products,
    anywhere,
    floor,
    load,
    ramp,
    scratch,
    stash,
    store,
    total,
    transpose,
    widen,
    zeros,
)
from claire_py.kernels.orders import Sums, Workspace
from claire_py.kernels.voxels import (
    TERMS,
    LaidOutPair,
    Reals,
    by_entries,
    edge_terms,
    intensity_terms,
    linear_sample,
    locate,
    spline_sample,
    spline_weights,
)

MaskedImages = tuple[Array, Array, Array, Array]
"""A `LaidOutPair` without its numbers."""

PRODUCTS = TERMS * (TERMS + 1) // 2
_SUMS = PRODUCTS * WIDTH
_ENTRIES = 16  # Room for a voxel's or a bin's numbers, in whole vectors.
_TILE = _ENTRIES * WIDTH
_HEIGHTS, _SLOPES, _WIDTHS, _CORNER = range(0, _TILE, 4 * WIDTH)  # The parts of Parzen windows.
_BAND = 2048  # Voxels, whose terms are summed in the images' own precision.
_WORK_A_VOXEL, _WORK_IN_A_HISTOGRAM = 8, 32

Bands = tuple[int, int, int]
"""The first row, the end of the rows, and how many make a band. Rounding is the same however
threads and ranks share the bands.
"""


def _rows_in_band(shape: Shape) -> int:
    return max(1, _BAND // shape[2])


def share_of_rows(shape: Shape, part: int, parts: int) -> range:
    """Return whole bands."""
    rows, band = shape[0] * shape[1], _rows_in_band(shape)
    first, end = (min(rows, -(-rows // band) * n // parts * band) for n in (part, part + 1))
    return range(first, end)


@inlined
def _rows_of(band: int, bands: Bands) -> tuple[int, int]:
    first = bands[0] + band * bands[2]
    return first, min(first + bands[2], bands[1])


@inlined
def _locate_lanes(pair: LaidOutPair, shape: Shape, row: int, k: int) -> tuple[Lanes, ...]:
    zero, column = zeros(pair[0]), ramp(pair[0]) + k
    at, x, weight = locate(
        pair, zero + row // shape[1], zero + row % shape[1], min(column, shape[2] - 1)
    )
    return at, x, weight * (column < shape[2])


@inlined
def _clear(sums: Array, size: int) -> None:
    for at in range(0, size, WIDTH):
        store(sums, at, WIDTH, zeros(sums))


@inlined
def _products(
    terms: Callable[..., Reals],
    band: int,
    pair: LaidOutPair,
    shape: Shape,
    bands: Bands,
    out: Array,
) -> None:
    sums, (first, end) = scratch(pair[0], _SUMS), _rows_of(band, bands)
    _clear(sums, len(sums))
    for row in range(first, end):
        for k in range(0, shape[2], WIDTH):
            at, x, weight = _locate_lanes(pair, shape, row, k)
            if anywhere(weight):
                add_products(sums, weight, terms(pair, at, x))
    for i in range(len(out)):
        out[i] += total(widen(load(sums, i * WIDTH, WIDTH)))


@kernel
def _intensity_products(
    start: int, stop: int, pair: LaidOutPair, shape: Shape, bands: Bands, out: Sums
) -> None:
    for band in range(start, stop):
        _products(intensity_terms, band, pair, shape, bands, out)


@kernel
def _edge_products(
    start: int, stop: int, pair: LaidOutPair, shape: Shape, bands: Bands, out: Sums
) -> None:
    for band in range(start, stop):
        _products(edge_terms, band, pair, shape, bands, out)


@inlined
def _window(value: Lanes, bins: int) -> tuple[Lanes, tuple[Lanes, ...], tuple[Lanes, ...], Lanes]:
    """As `parzen_window`, with the factor of the derivatives apart."""
    zero = zeros(value)
    position = min(max(value, zero), zero + 1) * (zero + bins - 3)
    first = min(floor(position), zero + bins - 4)
    weights, slopes = spline_weights(position - first)
    return first, weights, slopes, (value > 0) * (value < 1) * (zero + bins - 3)


@inlined
def _add_voxel(voxels: Array, windows: Array, lane: int, bins: int, table: Array) -> None:
    corner = int(windows[_CORNER + lane]) * _ENTRIES
    for part in range(0, _ENTRIES, WIDTH):
        terms = load(voxels, lane * _ENTRIES + part, WIDTH)
        derivatives = terms * (ramp(table) + part < 12)
        for a in range(4):
            change = derivatives * windows[_SLOPES + a * WIDTH + lane]
            change += (terms - derivatives) * windows[_HEIGHTS + a * WIDTH + lane]
            for b in range(4):
                at = corner + (a * bins + b) * _ENTRIES + part
                width = windows[_WIDTHS + b * WIDTH + lane]
                store(table, at, WIDTH, load(table, at, WIDTH) + change * width)


@kernel
def _joint_histogram(
    start: int,
    stop: int,
    pair: LaidOutPair,
    shape: Shape,
    bands: Bands,
    table: Workspace,
    out: Sums,
) -> None:
    """Samples are taken for all lanes at once; then each voxel's 13 numbers become the lanes."""
    tile, voxels, windows = scratch(table, _TILE), scratch(table, _TILE), scratch(table, _TILE)
    _clear(tile, len(tile))
    for band in range(start, stop):
        _clear(table, out.size)
        first, end = _rows_of(band, bands)
        for row in range(first, end):
            for k in range(0, shape[2], WIDTH):
                at, x, weight = _locate_lanes(pair, shape, row, k)
                if not anywhere(weight):
                    continue
                value, g0, g1, g2 = spline_sample(pair[2], pair[4], x)
                i, heights, slopes, steep = _window(value, len(out))
                j, widths, _, _ = _window(pair[0][at], len(out))
                steep *= weight
                terms = by_entries((value, steep * g0, steep * g1, steep * g2), x)
                stash(tile, 0, terms + (weight,))  # noqa: RUF005
                stash(windows, 0, heights + slopes + widths + (i * len(out) + j,))
                for entry in range(0, _ENTRIES, WIDTH):
                    transpose(tile, entry * WIDTH, WIDTH, voxels, entry, _ENTRIES)
                for lane in range(WIDTH):
                    if tile[12 * WIDTH + lane]:
                        _add_voxel(voxels, windows, lane, len(out), table)
        for to in range(0, out.size, WIDTH):
            store(out, to, WIDTH, load(out, to, WIDTH) + widen(load(table, to, WIDTH)))


@kernel
def _resample(start: int, stop: int, pair: LaidOutPair, shape: Shape, out: Array) -> None:
    size = shape[0] * shape[1] * shape[2]
    for row in range(start, stop):
        for k in range(0, shape[2], WIDTH):
            _, x, weight = _locate_lanes(pair, shape, row, k)
            store(out, row * shape[2] + k, shape[2] - k, linear_sample(pair[2], pair[4], x)[0])
            store(out, size + row * shape[2] + k, shape[2] - k, weight)


def _sum(
    loop: Loop, size: Shape, cost: int, pair: LaidOutPair, shape: Shape, rows: range, *more: Array
) -> Array:
    bands = rows.start, rows.stop, _rows_in_band(shape)
    count, work = -(-len(rows) // bands[2]), cost * len(rows) * shape[2]
    return threads.summed(loop, count, work, size, pair, shape, bands, *more)


@twinned
def gauss_newton_sums(
    images: MaskedImages, numbers: Array, shape: Shape, rows: range, edges: bool
) -> Array:
    """Return the weighted sums of products of two terms: the lower triangle, by rows."""
    loop = _edge_products if edges else _intensity_products
    return _sum(loop, (PRODUCTS,), _WORK_A_VOXEL, (*images, numbers), shape, rows)


@twinned
def histogram(images: MaskedImages, numbers: Array, shape: Shape, rows: range, bins: int) -> Array:
    """Return, for each moving and fixed bin, the 12 derivatives of its count and the count."""
    size, pair = (bins, bins, _ENTRIES), (*images, numbers)
    table = threads.buffers(math.prod(size), images[0].dtype)[0]
    return _sum(_joint_histogram, size, _WORK_IN_A_HISTOGRAM, pair, shape, rows, table)[..., :13]


@twinned
def resample(images: MaskedImages, numbers: Array, shape: Shape) -> Array:
    """Return the moving image on the fixed grid, and each voxel's weight in the overlap."""
    out = np.empty((2, *shape), images[0].dtype)
    threads.share(_resample, shape[0] * shape[1], out.size, (*images, numbers), shape, out)
    return out
