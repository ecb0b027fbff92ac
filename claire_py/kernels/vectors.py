"""Sums and linear combinations of contiguous arrays."""

from typing import SupportsFloat

from claire_py.geometry import Array
from claire_py.kernels import threads
from claire_py.kernels.backend import twinned
from claire_py.kernels.jit import kernel
from claire_py.kernels.lanes import WIDTH, load, prefetch, store, total, widen, zeros
from claire_py.kernels.orders import Sums

_AHEAD = 512  # Elements. With only two streams, the CPU alone keeps too few loads in flight.


@kernel
def inner_product(start: int, stop: int, x: Array, y: Array, out: Sums) -> None:
    even = odd = widen(zeros(x))  # Two sums hide the latency of an addition.
    for i in range(start, stop, 2 * WIDTH):
        prefetch(x, i + _AHEAD)
        prefetch(y, i + _AHEAD)
        even += widen(load(x, i, stop - i)) * widen(load(y, i, stop - i))
        j, rest = i + WIDTH, max(stop - i - WIDTH, 0)
        odd += widen(load(x, j, rest)) * widen(load(y, j, rest))
    out[0] = total(even + odd)


@kernel
def adding_up(start: int, stop: int, sums: Array, out: Array) -> None:
    out[0] = 0.0
    for piece in range(start, stop):
        out[0] += sums[piece, 0]


@kernel
def combination(start: int, stop: int, a: float, x: Array, b: float, y: Array, out: Array) -> None:
    for i in range(start, stop, WIDTH):
        store(out, i, stop - i, a * load(x, i, stop - i) + b * load(y, i, stop - i))


def flat(array: Array) -> Array:
    return array.reshape(-1, copy=False)


@twinned
def dot(x: Array, y: Array) -> SupportsFloat:
    """Return this rank's part of x · y, summed in float64. A GPU is awaited only by `float`."""
    return threads.summed(inner_product, x.size, x.size // 4, (1,), flat(x), flat(y))[0]


@twinned
def dot_into(x: Array, y: Array, out: Array) -> None:
    """As `dot`, into an array of one float64 that lies beside the vectors."""
    sums = threads.partial_sums(inner_product, x.size, x.size // 4, (1,), flat(x), flat(y))
    threads.share(adding_up, len(sums), 0, sums, out)


@twinned
def combine(a: float, x: Array, b: float, y: Array, out: Array) -> Array:
    """Set out = a x + b y; `out` may be x or y."""
    threads.share(combination, x.size, x.size // 4, float(a), flat(x), float(b), flat(y), flat(out))
    return out
