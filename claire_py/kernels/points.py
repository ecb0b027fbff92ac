"""Affine maps of a block's nodes and of a vector at each node."""

import numpy as np

from claire_py.geometry import Array
from claire_py.kernels import threads
from claire_py.kernels.jit import kernel
from claire_py.kernels.lanes import WIDTH, load, ramp, store
from claire_py.kernels.rows import component_size, row_start


@kernel
def affine_points(
    start: int, stop: int, linear: Array, vectors: Array, nodes: Array, add: bool, out: Array
) -> None:
    shape, size = out.shape[1:], component_size(vectors)
    for row in range(start, stop):
        i, j = divmod(row, shape[1])
        for k in range(0, shape[2], WIDTH):
            at, count = row_start(vectors, shape, row) + k, shape[2] - k
            x, y = load(vectors, at, count), load(vectors, at + size, count)
            z = load(vectors, at + 2 * size, count)
            for a in range(3):
                first = nodes[a, 0] * i + nodes[a, 1] * j + nodes[a, 2] * k + nodes[a, 3]
                value = linear[a, 0] * x + linear[a, 1] * y + linear[a, 2] * z
                value += ramp(out) * nodes[a, 2] + first
                to = a * component_size(out) + row * shape[2] + k
                store(out, to, count, value + load(out, to, count) if add else value)


def map_points(linear: Array, vectors: Array, nodes: Array, out: Array, add: bool = False) -> Array:
    """Write, or add, linear · vector + nodes · (i, j, k, 1) to `out`, which may be `vectors`."""
    matrices = [np.array(m[:3], np.float64, order="C") for m in (linear[:, :3], nodes)]
    rows = out.shape[1] * out.shape[2]
    threads.share(affine_points, rows, out.size // 3, matrices[0], vectors, matrices[1], add, out)
    return out
