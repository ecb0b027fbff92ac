"""CUDA kernels around the per-voxel formulas of `kernels.voxels`.

A block takes a tile of voxels at a time and leaves their terms in shared memory. Each sum is
then taken over one warp's voxels in float32, over warps and tiles in float64, and joins the other
blocks' by one atomic addition.
"""

import numpy as np
from numba import cuda

from claire_py.geometry import Array
from claire_py.kernels.voxels import (
    ONE,
    TERMS,
    ZERO,
    Pair,
    Reals,
    atom_terms,
    by_entries,
    edge_terms,
    intensity_terms,
    linear_sample,
    locate,
    parzen_window,
    spline_sample,
)

BLOCK, WARP = 128, 32
MOST_BINS, STRIP = 48, 16
"""A block's histogram has all moving bins, but room for only a STRIP of the fixed ones."""

_PITCH = TERMS + 2  # Odd, so that a warp's rows fall in different banks.
_STRIP_SIZE = MOST_BINS * STRIP * 13
_device = cuda.jit(device=True, inline="always")


@_device
def _located(pair: Pair, voxel: int, n1: int, n2: int) -> Reals:
    row = voxel // n2
    return locate(pair, np.float32(row // n1), np.float32(row % n1), np.float32(voxel - row * n2))


@_device
def _tile_sum(tile: Array, a: int, b: int) -> float:
    """Return the sum over the tile of weight · term a · term b."""
    total = 0.0
    for first in range(0, BLOCK, WARP):
        part = ZERO
        for t in range(first, first + WARP):
            part += tile[t, TERMS] * tile[t, a] * tile[t, b]
        total += np.float64(part)
    return total


@_device
def _put(tile: Array, terms: Reals, weight: float) -> None:
    for a, term in enumerate(terms):
        tile[cuda.threadIdx.x, a] = term
    tile[cuda.threadIdx.x, TERMS] = weight


@cuda.jit
def products(
    fixed: Array,
    fixed_mask: Array,
    moving: Array,
    moving_mask: Array,
    numbers: Array,
    n1: int,
    n2: int,
    start: int,
    stop: int,
    edges: bool,
    out: Array,
) -> None:
    pair, tile = (
        (fixed, fixed_mask, moving, moving_mask, numbers),
        cuda.shared.array((BLOCK, _PITCH), np.float32),
    )
    a, b, total = 0, cuda.threadIdx.x, 0.0
    while b > a:  # This thread's place in the lower triangle.
        a, b = a + 1, b - a - 1
    for first in range(start + cuda.blockIdx.x * BLOCK, stop, cuda.gridDim.x * BLOCK):
        voxel = first + cuda.threadIdx.x
        at, x, weight = _located(pair, min(voxel, stop - 1), n1, n2)
        terms = edge_terms(pair, at, x) if edges else intensity_terms(pair, at, x)
        _put(tile, terms, weight if voxel < stop else ZERO)
        cuda.syncthreads()
        if a < TERMS:
            total += _tile_sum(tile, a, b)
        cuda.syncthreads()
    if a < TERMS:
        cuda.atomic.add(out, cuda.threadIdx.x, total)


@cuda.jit
def histogram(
    fixed: Array,
    fixed_mask: Array,
    moving: Array,
    moving_mask: Array,
    numbers: Array,
    n1: int,
    n2: int,
    start: int,
    stop: int,
    out: Array,
) -> None:
    pair, counts = (
        (fixed, fixed_mask, moving, moving_mask, numbers),
        cuda.shared.array(_STRIP_SIZE, np.float32),
    )
    bins, lowest = out.shape[0], cuda.blockIdx.y * STRIP
    for place in range(cuda.threadIdx.x, bins * STRIP * 13, BLOCK):
        counts[place] = ZERO
    cuda.syncthreads()
    for voxel in range(
        start + cuda.blockIdx.x * BLOCK + cuda.threadIdx.x, stop, cuda.gridDim.x * BLOCK
    ):
        at, x, weight = _located(pair, voxel, n1, n2)
        j, widths, _ = parzen_window(fixed[at], bins)
        if weight == ZERO or j + 3 < lowest or j >= lowest + STRIP:
            continue
        sample = spline_sample(moving, numbers, x)
        i, heights, slopes = parzen_window(sample[0], bins)
        entries = by_entries(sample, x)
        for a in range(4):
            for b in range(max(0, lowest - j), min(4, lowest + STRIP - j)):
                place, share = ((i + a) * STRIP + j + b - lowest) * 13, weight * widths[b]
                for entry in range(12):
                    cuda.atomic.add(counts, place + entry, share * slopes[a] * entries[entry])
                cuda.atomic.add(counts, place + 12, share * heights[a])
    cuda.syncthreads()
    for place in range(cuda.threadIdx.x, bins * STRIP * 13, BLOCK):
        if counts[place] != ZERO:
            cell = place // 13
            cuda.atomic.add(
                out, (cell // STRIP, lowest + cell % STRIP, place % 13), np.float64(counts[place])
            )


@cuda.jit
def atom_distance(atoms: Array, matrix: Array, samples: Array, out: Array) -> None:
    tile, count, total = cuda.shared.array((BLOCK, _PITCH), np.float32), samples.shape[1], 0.0
    for first in range(cuda.blockIdx.x * BLOCK, count, cuda.gridDim.x * BLOCK):
        i = min(first + cuda.threadIdx.x, count - 1)
        terms = atom_terms(
            atoms, matrix, (samples[0, i], samples[1, i], samples[2, i]), samples[3, i]
        )
        _put(tile, terms + (ONE,), ONE if first + cuda.threadIdx.x < count else ZERO)  # noqa: RUF005
        cuda.syncthreads()
        if cuda.threadIdx.x < 13:
            total += _tile_sum(tile, cuda.threadIdx.x, 13)
        cuda.syncthreads()
    if cuda.threadIdx.x < 13:
        cuda.atomic.add(out, cuda.threadIdx.x, total)


@cuda.jit
def resample(
    fixed: Array,
    fixed_mask: Array,
    moving: Array,
    moving_mask: Array,
    numbers: Array,
    n1: int,
    n2: int,
    out: Array,
) -> None:
    pair = (fixed, fixed_mask, moving, moving_mask, numbers)
    for voxel in range(cuda.grid(1), out.shape[1], cuda.gridsize(1)):
        _, x, weight = _located(pair, voxel, n1, n2)
        out[0, voxel], out[1, voxel] = linear_sample(moving, numbers, x)[0], weight


@cuda.jit
def filter_along(source: Array, indices: Array, weights: Array, out: Array) -> None:
    """Filter axis 1 of (outer, length, inner) arrays."""
    for place in range(cuda.grid(1), out.size, cuda.gridsize(1)):
        row, k = place // out.shape[2], place % out.shape[2]
        slab, j = row // out.shape[1], row % out.shape[1]
        value = ZERO
        for t in range(indices.shape[1]):
            value += weights[j, t] * source[slab, indices[j, t], k]
        out[slab, j, k] = value
