"""Interpolation by any separable kernel, whose weights come from a table, and by vote."""

import itertools

import numpy as np

from claire_py.geometry import Array
from claire_py.kernels import threads
from claire_py.kernels.backend import twinned
from claire_py.kernels.jit import inlined, kernel

_VOTERS = 1 << 15  # Points at a time, which stay in the cache.


@inlined
def _place(position: float, table: Array) -> tuple[int, int]:
    """Return the first voxel of the stencil, and the row of its weights."""
    cell = int(position)
    return cell + 1 - table.shape[1] // 2, int((position - cell) * (len(table) - 1) + 0.5)


@kernel
def tabulated_sums(
    start: int, stop: int, padded: Array, table: Array, positions: Array, out: Array
) -> None:
    taps, solid = table.shape[1], len(padded) > 1
    for p in range(start, stop):
        i, row0 = _place(positions[0, p], table)
        j, row1 = _place(positions[1, p], table)
        k, row2 = _place(positions[2, p], table)
        total = 0.0
        for a in range(taps if solid else 1):
            plane, height = (i + a, table[row0, a]) if solid else (0, 1.0)
            for b in range(taps):
                line = 0.0
                for c in range(taps):  # Unsigned indices spare the test for negative ones.
                    line += (
                        table[row2, c]
                        * padded[np.uint32(plane), np.uint32(j + b), np.uint32(k + c)]
                    )
                total += height * table[row1, b] * line
        out[p] = total


@twinned
def interpolate_by(table: Array, padded: Array, positions: Array) -> Array:
    """Return the pencil at positions (3, n), whose stencils must lie within it.

    table: a row of weights for each of evenly spaced fractions of a voxel, from 0 to 1.
    """
    n = positions.shape[1]
    out, positions = np.empty(n, padded.dtype), np.ascontiguousarray(positions, float)
    threads.share(tabulated_sums, n, n * table.shape[1] ** 2, padded, table, positions, out)
    return out


@twinned
def vote(padded: Array, positions: Array) -> Array:
    """Each voxel around a point votes for its label, with its weight in linear interpolation."""
    corners = np.array(list(itertools.product(range(min(2, len(padded))), (0, 1), (0, 1))))
    strides = np.array(padded.strides) // padded.itemsize

    def voted(start: int) -> Array:
        part = positions[:, start : start + _VOTERS]
        cells = part.astype(int)
        labels = padded.ravel()[(strides @ cells) + (corners @ strides)[:, None]]
        winners, split = labels[0], (labels != labels[0]).any(0)
        labels, fractions = labels[:, split], (part - cells)[:, split]
        weights = np.abs(1 - corners[..., None] - fractions).prod(1)
        votes = ((labels[:, None] == labels) * weights).sum(1)
        winners[split] = np.take_along_axis(labels, votes.argmax(0)[None], 0)[0]
        return winners

    return np.concatenate(threads.each(voted, range(0, positions.shape[1] or 1, _VOTERS)))
