"""The L1 distance of an atom model from a query, and lower bounds on it over cells of poses.

Within a cell a sample's image stays in a ball. Each atom's value and curvature are bounded on
that ball alone, so that far atoms cost nothing and the bound tightens as the cell shrinks.
"""

import math

import numpy as np

from claire_py.geometry import Array
from claire_py.kernels import threads
from claire_py.kernels.backend import twinned
from claire_py.kernels.jit import inlined, kernel
from claire_py.kernels.lanes import WIDTH, Lanes, load, ramp, scratch, store, total, widen, zeros
from claire_py.kernels.voxels import atom_offset, atom_terms, by_entries, decay

BOUND_SUMS, DISTANCE_SUMS = 18, 13
RUN = 2048
"""Samples that are summed in float32."""

_ROOM = BOUND_SUMS * WIDTH
_RIDGE = 0.8926  # The greatest of (4s² − 2) exp(−s²), at s² = 1.5.


@inlined
def _sample_terms(atoms: Array, sharpness: Array, cell: Array, x: tuple, query: Lanes) -> tuple:
    y = (
        cell[0] * x[0] + cell[1] * x[1] + cell[2] * x[2] + cell[3],
        cell[4] * x[0] + cell[5] * x[1] + cell[6] * x[2] + cell[7],
        cell[8] * x[0] + cell[9] * x[1] + cell[10] * x[2] + cell[11],
    )
    length = math.sqrt(x[0] * x[0] + x[1] * x[1] + x[2] * x[2])
    radius = cell[12] * length + cell[13]
    residual = low = high = -query
    g0 = g1 = g2 = bend = 0 * query
    for k in range(len(atoms)):
        u, v, w = atom_offset(atoms, k, y)
        square, reach = u * u + v * v + w * w, sharpness[k] * radius
        nearest, furthest = max(math.sqrt(square) - reach, 0), math.sqrt(square) + reach
        nearest, weight = nearest * nearest, atoms[k, 0]
        height, most, least = weight * decay(square), decay(nearest), decay(furthest * furthest)
        residual += height
        low += min(weight * least, weight * most)
        high += max(weight * least, weight * most)
        g0 += height * (atoms[k, 4] * u + atoms[k, 7] * v + atoms[k, 10] * w)
        g1 += height * (atoms[k, 5] * u + atoms[k, 8] * v + atoms[k, 11] * w)
        g2 += height * (atoms[k, 6] * u + atoms[k, 9] * v + atoms[k, 12] * w)
        curvature = max(max(4 * nearest - 2, 2) * most, _RIDGE * (nearest < 1.5))
        bend += abs(weight) * sharpness[k] * sharpness[k] * curvature
    # The tangent plane holds but for the model's curvature, and that of the pose's parameters.
    slope = 2 * math.sqrt(g0 * g0 + g1 * g1 + g2 * g2)
    turn = bend * radius
    tangent = abs(residual) - 0.5 * turn * radius - slope * cell[14] * length
    interval = max(max(low, -high), 0)
    scale = (tangent > interval) * (4 * (residual < 0) - 2)
    entries = by_entries((query, scale * g0, scale * g1, scale * g2), x)
    bounds = max(tangent, interval), interval, abs(residual)
    return entries + bounds + (turn * length, turn, slope * length)


@kernel
def cell_bounds(
    start: int, stop: int, atoms: Array, sharpness: Array, cells: Array, samples: Array, out: Array
) -> None:
    n, sums = samples.shape[1], scratch(samples, _ROOM)
    for c in range(start, stop):
        for a in range(BOUND_SUMS):
            store(sums, a * WIDTH, WIDTH, zeros(sums))
        for i in range(0, n, WIDTH):
            x = (
                load(samples, i, n - i),
                load(samples, n + i, n - i),
                load(samples, 2 * n + i, n - i),
            )
            terms = _sample_terms(atoms, sharpness, cells[c], x, load(samples, 3 * n + i, n - i))
            present = ramp(samples) < n - i
            for a in range(BOUND_SUMS):
                store(sums, a * WIDTH, WIDTH, load(sums, a * WIDTH, WIDTH) + present * terms[a])
        for a in range(BOUND_SUMS):
            out[c, a] = total(widen(load(sums, a * WIDTH, WIDTH)))


@kernel
def _atom_sums(
    start: int, stop: int, atoms: Array, matrices: Array, samples: Array, out: Array
) -> None:
    n, sums = samples.shape[1], scratch(samples, _ROOM)
    for task in range(start, stop):
        pose, run = divmod(task, out.shape[1])
        for a in range(DISTANCE_SUMS):
            store(sums, a * WIDTH, WIDTH, zeros(sums))
        for i in range(run * RUN, min(n, (run + 1) * RUN), WIDTH):
            x = (
                load(samples, i, n - i),
                load(samples, n + i, n - i),
                load(samples, 2 * n + i, n - i),
            )
            terms = atom_terms(atoms, matrices[pose], x, load(samples, 3 * n + i, n - i))
            present = ramp(samples) < n - i
            for a in range(DISTANCE_SUMS):
                store(sums, a * WIDTH, WIDTH, load(sums, a * WIDTH, WIDTH) + present * terms[a])
        for a in range(DISTANCE_SUMS):
            out[pose, run, a] = total(widen(load(sums, a * WIDTH, WIDTH)))


@twinned
def atom_distance(atoms: Array, matrices: Array, samples: Array) -> Array:
    """Sum `atom_terms` for each 3×4 matrix. samples: three coordinates, and the query's values."""
    out = np.empty((len(matrices), -(-samples.shape[1] // RUN), DISTANCE_SUMS))
    work = len(matrices) * samples.shape[1] * len(atoms) // 2
    arguments = atoms, np.ascontiguousarray(matrices, np.float32), samples, out
    threads.share(_atom_sums, len(out) * out.shape[1], work, *arguments)
    return out.sum(1)


def sharpness_of(atoms: Array) -> Array:
    """Return the most by which each atom's frame stretches a length."""
    return np.linalg.norm(atoms[:, 4:].reshape(-1, 3, 3), 2, axis=(1, 2)).astype(np.float32)


@twinned
def bounding_sums(atoms: Array, cells: Array, samples: Array) -> Array:
    """Return, for each cell: a plane below the distance, as its 12 slopes by the matrix's entries
    and its height at the centre; a constant below it; the distance at the centre; and the sums of
    C r |x|, C r and G |x|, where a sample moves by at most r, within which the model's curvature
    is at most C, and G is its slope at the centre.

    A cell is its centre's 3×4 matrix, then a, b, c: a point x moves by at most a |x| + b, of
    which at most c |x| is not linear in the parameters.
    """
    sharpness = sharpness_of(atoms)
    out, work = np.empty((len(cells), BOUND_SUMS)), len(cells) * samples.shape[1] * len(atoms)
    arguments = (atoms, sharpness, np.ascontiguousarray(cells, np.float32), samples, out)
    threads.share(cell_bounds, len(cells), work, *arguments)
    return out
