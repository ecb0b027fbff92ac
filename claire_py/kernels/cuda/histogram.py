"""Joint histograms. They count in whole numbers, which add up alike in any order."""

import math
from collections.abc import Callable

import numpy as np

from claire_py.geometry import Array, Shape
from claire_py.kernels.cuda.gpu import current
from claire_py.kernels.cuda.launching import Kernel

_COUNT, _ADD = Kernel("histogram", "count"), Kernel("histogram", "add_copies")
_SLOPE, _BY_LEVEL = Kernel("histogram", "table_slope"), Kernel("histogram", "by_level")
_MOST_COPIES, _VOXELS_OF_A_COPY = 32, 10_000


def unit_for(most: float) -> float:
    """Return how many whole numbers may make 1, if no sum is larger than `most`."""
    return 2.0 ** (61 - math.ceil(math.log2(max(most, 1))))


def counted(shape: Shape, voxels: int, count: Callable[[int, Array], None]) -> Array:
    """Return a table on the host. count(copies, tables) adds to any of so many."""
    gpu, copies = current(), min(_MOST_COPIES, 1 + voxels // _VOXELS_OF_A_COPY)
    count(copies, tables := gpu.zeros((copies, *shape), np.int64))
    if copies > 1:
        _ADD.along(math.prod(shape), math.prod(shape), copies, tables, tables)
    return gpu.get(tables[0])


def joint_histogram(a: Array, b: Array, weights: Array | None, bins: int) -> Array:
    unit = unit_for(a.size)

    def count(copies: int, tables: Array) -> None:
        _COUNT.over(a.shape, a, b, weights, bins, copies, unit, tables)

    return counted((bins, bins), a.size, count) / unit


def slope_along_first(a: Array, b: Array, weights: Array | None, table: Array) -> Array:
    out, values = current().empty(a.shape, a.dtype), current().put(table.astype(np.float32))
    _SLOPE.over(a.shape, a, b, weights, len(table), values, out)
    return out


def by_level(image: Array, values: Array) -> Array:
    out = current().empty(image.shape, image.dtype)
    _BY_LEVEL.over(image.shape, image, len(values), current().put(values.astype(np.float32)), out)
    return out
