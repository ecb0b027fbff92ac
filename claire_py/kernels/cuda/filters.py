"""A sparse matrix applied along one axis."""

import numpy as np

from claire_py.geometry import Array
from claire_py.kernels.cuda.gpu import current
from claire_py.kernels.cuda.launching import Kernel
from claire_py.kernels.filters import Taps

_FILTER = Kernel("filters", "filter_along")


def filter_along(source: Array, axis: int, taps: Taps) -> Array:
    (length, count), shape = taps.indices.shape, list(source.shape)
    shape[axis] = length
    out = current().empty(tuple(shape), source.dtype)
    if out.size:
        table = np.empty((count, length, 2), np.int32)
        table[..., 0], table.view(np.float32)[..., 1] = taps.indices.T, taps.weights.T
        along = axis % source.ndim - source.ndim + 3
        _FILTER.over(out.shape, source, along, current().table(table), count, out)
    return out
