"""Sums and linear combinations of contiguous arrays."""

from typing import SupportsFloat

from claire_py.geometry import Array
from claire_py.kernels import threads
from claire_py.kernels.backend import twinned
from claire_py.kernels.jit import kernel
from claire_py.kernels.lanes import WIDTH, load, store, total, widen, zeros


@kernel
def inner_product(start: int, stop: int, x: Array, y: Array) -> float:
    sums = widen(zeros(x))
    for i in range(start, stop, WIDTH):
        sums += widen(load(x, i, stop - i)) * widen(load(y, i, stop - i))
    return total(sums)


@kernel
def combination(start: int, stop: int, a: float, x: Array, b: float, y: Array, out: Array) -> None:
    for i in range(start, stop, WIDTH):
        store(out, i, stop - i, a * load(x, i, stop - i) + b * load(y, i, stop - i))


def _flat(array: Array) -> Array:
    return array.reshape(-1, copy=False)


@twinned
def dot(x: Array, y: Array) -> SupportsFloat:
    """Return this rank's part of x · y, summed in float64. A GPU is awaited only by `float`."""
    return sum(threads.share(inner_product, x.size, x.size // 4, _flat(x), _flat(y)))


@twinned
def dot_into(x: Array, y: Array, out: Array) -> None:
    """As `dot`, into an array of one float64 that lies beside the vectors."""
    out[0] = dot(x, y)


@twinned
def combine(a: float, x: Array, b: float, y: Array, out: Array) -> Array:
    """Set out = a x + b y; `out` may be x or y."""
    threads.share(
        combination, x.size, x.size // 4, float(a), _flat(x), float(b), _flat(y), _flat(out)
    )
    return out
