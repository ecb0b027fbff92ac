"""Sums and linear combinations of contiguous arrays."""

from typing import SupportsFloat

from claire_py.geometry import Array
from claire_py.kernels.cuda.gpu import address
from claire_py.kernels.cuda.launching import Kernel

_DOT, _COMBINE = Kernel("vectors", "inner_product"), Kernel("vectors", "combination")


def dot(x: Array, y: Array) -> SupportsFloat:
    return _DOT.sums(1, x.size, x.size, x, y)


def dot_into(x: Array, y: Array, out: Array) -> None:
    _DOT.sum_into(address(out), x.size, x.size, x, y)


def combine(a: float, x: Array, b: float, y: Array, out: Array) -> Array:
    _COMBINE.along(x.size, x.size, a, x, b, y, out)
    return out
