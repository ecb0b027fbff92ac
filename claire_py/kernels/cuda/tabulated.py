"""Interpolation by weights from a table, and by vote."""

from claire_py.geometry import Array
from claire_py.kernels.arrays import contiguous
from claire_py.kernels.cuda.gpu import current
from claire_py.kernels.cuda.launching import Kernel

_SUMS, _VOTE = Kernel("tabulated", "tabulated_sums"), Kernel("tabulated", "vote")


def interpolate_by(table: Array, padded: Array, positions: Array) -> Array:
    n, weights = positions.shape[1], current().table(table)
    out = current().empty((n,), padded.dtype)
    _SUMS.along(n, n, padded, weights, *table.shape, contiguous(positions, float), out)
    return out


def vote(padded: Array, positions: Array) -> Array:
    out = current().empty(positions.shape[1:], padded.dtype)
    _VOTE.over(out.shape, padded, contiguous(positions, float), out)
    return out
