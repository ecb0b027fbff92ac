"""Cubic splines at scattered points, for the stochastic optimisers."""

import numpy as np

from claire_py.geometry import Array
from claire_py.kernels import threads
from claire_py.kernels.jit import kernel
from claire_py.kernels.lanes import WIDTH, load, store
from claire_py.kernels.voxels import (
    LAST,
    MATRIX,
    MOVING_STEPS,
    ROWS,
    laid_out,
    spline_sample,
    spline_weights,
)


@kernel
def spline_samples(
    start: int, stop: int, flat: Array, numbers: Array, points: Array, out: Array
) -> None:
    n = points.shape[1]
    for i in range(start, stop, WIDTH):
        count = stop - i
        x = load(points, i, count), load(points, n + i, count), load(points, 2 * n + i, count)
        sample = spline_sample(flat, numbers, x)
        for part in range(4):
            store(out, part * n + i, count, sample[part])


class Spline:
    """The cubic B-spline with these coefficients."""

    def __init__(self, coefficients: Array) -> None:
        self._numbers = np.zeros((ROWS, 4), np.float32)
        self._flat, self._numbers[MOVING_STEPS, :3] = laid_out(coefficients.astype(np.float32))
        self._numbers[LAST, :3] = np.array(coefficients.shape) - 1
        self._numbers[MATRIX : MATRIX + 3, :3] = np.diag(np.array(coefficients.shape) > 1)

    def __call__(self, indices: Array) -> Array:
        """Return rows of values and of the three derivatives, at indices of shape (3, n)."""
        points, n = np.ascontiguousarray(indices, np.float32), indices.shape[1]
        out = np.empty((4, n), np.float32)
        threads.share(spline_samples, n, 8 * n, self._flat, self._numbers, points, out)
        return out


@kernel
def _visit_nodes(
    start: int, stop: int, nodes: Array, points: Array, values: Array, spread: bool
) -> None:
    planes = 4 if nodes.shape[0] > 1 else 1
    for p in range(start, stop):
        i, j, k = int(points[0, p]), int(points[1, p]), int(points[2, p])
        w0 = spline_weights(points[0, p] - np.float32(i))[0]
        w1 = spline_weights(points[1, p] - np.float32(j))[0]
        w2 = spline_weights(points[2, p] - np.float32(k))[0]
        for a in range(planes):
            plane, height = (i + a - 1, w0[a]) if planes == 4 else (0, np.float32(1))
            for b in range(4):
                for c in range(4):
                    weight, node = height * w1[b] * w2[c], nodes[plane, j + b - 1, k + c - 1]
                    for part in range(values.shape[1]):
                        if spread:
                            node[part] += weight * values[p, part]
                        else:
                            values[p, part] += weight * node[part]


def gather(nodes: Array, points: Array) -> Array:
    """Return (n, parts) from B-spline coefficients (n0, n1, n2, parts).

    The points, of shape (3, n), lie at least one node from the faces.
    """
    n = points.shape[1]
    values = np.zeros((n, nodes.shape[3]), np.float32)
    threads.share(
        _visit_nodes, n, 16 * n, nodes, np.ascontiguousarray(points, np.float32), values, False
    )
    return values


def spread(shape: tuple[int, ...], points: Array, values: Array) -> Array:
    """The transpose of `gather`."""
    arrays = [np.ascontiguousarray(array, np.float32) for array in (points, values)]
    nodes = np.zeros((*shape, values.shape[1]), np.float32)
    threads.share(_visit_nodes, len(values), 0, nodes, *arrays, True)  # In one piece.
    return nodes


REACH = 2
"""Of the overlaps that are summed. Two splines three nodes apart share 1/2416 of their weight."""


@kernel
def _visit_pairs(start: int, stop: int, sums: Array, points: Array, values: Array) -> None:
    planar = sums.shape[0] == 1
    for p in range(points.shape[1]):
        i, j, k = int(points[0, p]), int(points[1, p]), int(points[2, p])
        if not planar and (i + 2 < start or i - 1 >= stop):
            continue
        w0 = spline_weights(points[0, p] - np.float32(i))[0]
        w1 = spline_weights(points[1, p] - np.float32(j))[0]
        w2 = spline_weights(points[2, p] - np.float32(k))[0]
        for a in range(max(0, start + 1 - i), min(4, stop + 1 - i)):
            for d in range(1 if planar else min(REACH + 1, 4 - a)):
                height = np.float32(1) if planar else w0[a] * w0[a + d]
                for b in range(4):
                    for e in range(max(0, b - REACH), min(4, b + REACH + 1)):
                        row = sums[i + a - 1, j + b - 1, :, d, e - b + REACH]
                        for c in range(4):
                            weight = height * w1[b] * w1[e] * w2[c]
                            for f in range(max(0, c - REACH), min(4, c + REACH + 1)):
                                for part in range(values.shape[1]):
                                    term = weight * w2[f] * values[p, part]
                                    row[k + c - 1, f - c + REACH, part] += term


def overlaps(shape: tuple[int, ...], points: Array, values: Array) -> Array:
    """As `spread`, with the product of a node's spline and a neighbour's for the weight.

    Three axes after the node's give the way to the neighbour: from 0 along the first, since the
    rest follows by symmetry, and from −REACH along the others.
    """
    arrays = [np.ascontiguousarray(array, np.float32) for array in (points, values)]
    ways = (REACH + 1 if shape[0] > 1 else 1), 2 * REACH + 1, 2 * REACH + 1
    sums = np.zeros((*shape, *ways, values.shape[1]), np.float32)
    threads.share(_visit_pairs, shape[0], 1000 * len(values), sums, *arrays)
    return sums
