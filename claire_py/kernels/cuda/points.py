"""Affine maps of a pencil's nodes and vectors, and what depends only on where a point lies."""

import numpy as np

from claire_py.geometry import Array, Box, Grid, Shape
from claire_py.kernels.arrays import contiguous
from claire_py.kernels.cuda.gpu import current
from claire_py.kernels.cuda.launching import Kernel, bits_of

_AFFINE, _INSIDE = Kernel("points", "affine_points"), Kernel("points", "mark_inside")
_BLANK, _NEAREST = Kernel("points", "blank_outside"), Kernel("points", "nearest_nodes")
_VALUES = Kernel("points", "values_at")


def map_points(linear: Array, vectors: Array, nodes: Array, out: Array, add: bool = False) -> Array:
    _AFFINE.over(out.shape, linear[:3, :3], vectors, nodes[:3], add, out)
    return out


def inside(indices: Array, grid: Grid) -> Array:
    _INSIDE.over(
        indices.shape, indices, grid.shape, out := current().empty(indices.shape[1:], bool)
    )
    return out


def blank_outside(indices: Array, grid: Grid, values: Array, blank: float) -> None:
    _BLANK.over(indices.shape, indices, grid.shape, bits_of(blank, values.dtype), values)


def nearest_nodes(positions: Array, shape: Shape) -> Array:
    nodes = current().empty(positions.shape, np.int32)
    _NEAREST.over(positions.shape, positions, shape, nodes)
    return nodes


def values_at(local: Array, nodes: Array, origin: Shape) -> Array:
    out = current().empty(nodes.shape[1:], local.dtype)
    _VALUES.over(out.shape, local, contiguous(nodes), origin, out)
    return out


def counted_from(box: Box, indices: Array) -> Array:
    nodes = np.c_[np.zeros((3, 3)), [-side.start for side in box]]
    return map_points(
        np.eye(3), contiguous(indices), nodes, current().empty(indices.shape, np.float32)
    )
