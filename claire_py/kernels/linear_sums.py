"""The loops over the fixed image for the linear measures. Nothing here grows with it."""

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
from claire_py.kernels.orders import Sums
from claire_py.kernels.voxels import (
    TERMS,
    LaidOutPair,
    by_entries,
    edge_terms,
    intensity_terms,
    linear_sample,
    locate,
    parzen_window,
    spline_sample,
)

MaskedImages = tuple[Array, Array, Array, Array]
"""A `LaidOutPair` without its numbers."""

PRODUCTS = TERMS * (TERMS + 1) // 2
_SUMS = PRODUCTS * WIDTH
_ENTRIES = 16  # Room for a voxel's or a bin's numbers, in whole vectors.
_TILE = _ENTRIES * WIDTH
_ROWS_IN_FLOAT32 = 8
_WORK_A_VOXEL = 8


@inlined
def _locate_lanes(pair: LaidOutPair, shape: Shape, row: int, k: int) -> tuple[Lanes, ...]:
    zero, column = zeros(pair[0]), ramp(pair[0]) + k
    at, x, weight = locate(
        pair, zero + row // shape[1], zero + row % shape[1], min(column, shape[2] - 1)
    )
    return at, x, weight * (column < shape[2])


@inlined
def _flush(sums: Array, out: Array, keep: float) -> None:
    for i in range(len(out)):
        if keep:
            out[i] += total(widen(load(sums, i * WIDTH, WIDTH)))
        store(sums, i * WIDTH, WIDTH, zeros(sums))


@kernel
def _intensity_products(start: int, stop: int, pair: LaidOutPair, shape: Shape, out: Sums) -> None:
    sums = scratch(pair[0], _SUMS)
    _flush(sums, out, 0.0)
    for row in range(start, stop):
        for k in range(0, shape[2], WIDTH):
            at, x, weight = _locate_lanes(pair, shape, row, k)
            if anywhere(weight):
                add_products(sums, weight, intensity_terms(pair, at, x))
        if row % _ROWS_IN_FLOAT32 == 0 or row == stop - 1:
            _flush(sums, out, 1.0)


@kernel
def _edge_products(start: int, stop: int, pair: LaidOutPair, shape: Shape, out: Sums) -> None:
    sums = scratch(pair[0], _SUMS)
    _flush(sums, out, 0.0)
    for row in range(start, stop):
        for k in range(0, shape[2], WIDTH):
            at, x, weight = _locate_lanes(pair, shape, row, k)
            if anywhere(weight):
                add_products(sums, weight, edge_terms(pair, at, x))
        if row % _ROWS_IN_FLOAT32 == 0 or row == stop - 1:
            _flush(sums, out, 1.0)


@inlined
def _add_to_bins(out: Array, to: int, change: Lanes, widths: tuple[float, ...]) -> None:
    for j in range(4):
        at = to + j * _ENTRIES
        store(out, at, WIDTH, load(out, at, WIDTH) + change * widths[j])


@inlined
def _add_voxel(voxels: Array, first: int, out: Array) -> None:
    share, bins = voxels[first + 12], len(out)
    i, heights, slopes = parzen_window(voxels[first + 13], bins)
    j, widths, _ = parzen_window(voxels[first + 14], bins)
    for part in range(0, _ENTRIES, WIDTH):
        entry = ramp(out) + part
        derivatives = share * (entry < 12) * widen(load(voxels, first + part, WIDTH))
        count = share * (abs(entry - 12) < 0.5)
        for a in range(4):
            to = ((i + a) * bins + j) * _ENTRIES + part
            _add_to_bins(out, to, derivatives * slopes[a] + count * heights[a], widths)


@kernel
def _joint_histogram(start: int, stop: int, pair: LaidOutPair, shape: Shape, out: Sums) -> None:
    """Samples are taken for all lanes at once; then each voxel's 13 numbers become the lanes."""
    tile, voxels = scratch(pair[0], _TILE), scratch(pair[0], _TILE)
    for row in range(start, stop):
        for k in range(0, shape[2], WIDTH):
            at, x, weight = _locate_lanes(pair, shape, row, k)
            if not anywhere(weight):
                continue
            sample = spline_sample(pair[2], pair[4], x)
            terms = by_entries(sample, x) + (weight, sample[0], pair[0][at], weight)  # noqa: RUF005
            stash(tile, 0, terms)
            for entry in range(0, _ENTRIES, WIDTH):
                transpose(tile, entry * WIDTH, WIDTH, voxels, entry, _ENTRIES)
            for first in range(0, _TILE, _ENTRIES):
                if voxels[first + 12]:
                    _add_voxel(voxels, first, out)


@kernel
def _resample(start: int, stop: int, pair: LaidOutPair, shape: Shape, out: Array) -> None:
    size = shape[0] * shape[1] * shape[2]
    for row in range(start, stop):
        for k in range(0, shape[2], WIDTH):
            _, x, weight = _locate_lanes(pair, shape, row, k)
            store(out, row * shape[2] + k, shape[2] - k, linear_sample(pair[2], pair[4], x)[0])
            store(out, size + row * shape[2] + k, shape[2] - k, weight)


def _sum(loop: Loop, size: Shape, pair: LaidOutPair, shape: Shape, rows: range) -> Array:
    work = _WORK_A_VOXEL * len(rows) * shape[2]
    return threads.summed(loop, len(rows), work, size, pair, shape, first=rows.start)


@twinned
def gauss_newton_sums(
    images: MaskedImages, numbers: Array, shape: Shape, rows: range, edges: bool
) -> Array:
    """Return the weighted sums of products of two terms: the lower triangle, by rows."""
    loop = _edge_products if edges else _intensity_products
    return _sum(loop, (PRODUCTS,), (*images, numbers), shape, rows)


@twinned
def histogram(images: MaskedImages, numbers: Array, shape: Shape, rows: range, bins: int) -> Array:
    """Return, for each moving and fixed bin, the 12 derivatives of its count and the count."""
    return _sum(_joint_histogram, (bins, bins, _ENTRIES), (*images, numbers), shape, rows)[..., :13]


@twinned
def resample(images: MaskedImages, numbers: Array, shape: Shape) -> Array:
    """Return the moving image on the fixed grid, and each voxel's weight in the overlap."""
    out = np.empty((2, *shape), images[0].dtype)
    threads.share(_resample, shape[0] * shape[1], out.size, (*images, numbers), shape, out)
    return out
