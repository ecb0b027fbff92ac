"""Affine maps of a pencil's nodes and vectors, and what depends only on where a point lies."""

import numpy as np

from claire_py.geometry import Array, Box, Grid, Shape
from claire_py.kernels import threads
from claire_py.kernels.backend import twinned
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


@twinned
def map_points(linear: Array, vectors: Array, nodes: Array, out: Array, add: bool = False) -> Array:
    """Write, or add, linear · vector + nodes · (i, j, k, 1) to `out`, which may be `vectors`."""
    matrices = [np.array(m[:3], np.float64, order="C") for m in (linear[:, :3], nodes)]
    rows = out.shape[1] * out.shape[2]
    threads.share(affine_points, rows, out.size // 3, matrices[0], vectors, matrices[1], add, out)
    return out


@twinned
def inside(indices: Array, grid: Grid) -> Array:
    """Tell which indices, of shape (3, n0, n1, n2), lie within a voxel of the grid."""
    return grid.contains(indices)


@twinned
def blank_outside(indices: Array, grid: Grid, values: Array, blank: float) -> None:
    def part(indices: Array, values: Array) -> None:
        np.copyto(values, blank, "unsafe", ~grid.contains(indices))

    threads.piecewise(part, indices, values)


@twinned
def nearest_nodes(positions: Array, shape: Shape) -> Array:
    """Return the indices of the voxels nearest to positions of shape (3, n0, n1, n2)."""
    nodes = np.empty(positions.shape, np.int32)
    for out, along, n in zip(nodes, positions, shape, strict=True):
        out[...] = (along + along.dtype.type(0.5)).clip(0, n - 1)
    return nodes


@twinned
def values_at(local: Array, nodes: Array, origin: Shape) -> Array:
    """Return the values at nodes (3, n) of a grid, in which the pencil begins at `origin`."""
    i, j, k = nodes - np.c_[list(origin)].astype(np.int32)
    return local.ravel().take((i.astype(np.int64) * local.shape[1] + j) * local.shape[2] + k)


@twinned
def counted_from(box: Box, indices: Array) -> Array:
    """Return a contiguous copy of indices (3, n0, n1, n2), from the corner of a box."""
    corner = np.array([side.start for side in box], indices.dtype)
    return np.subtract(indices, corner.reshape(3, 1, 1, 1), order="C")
