"""Small arrays of which each thread, or each piece of a loop, gets its own copy.

A kernel is given the first copy. The others lie behind it, each on cache lines of its own.
"""

import math
import threading

import numpy as np
from numpy.typing import DTypeLike

from claire_py.geometry import Array, Shape
from claire_py.kernels.orders import CACHE_LINE

_own = threading.local()


def aligned(shape: Shape, dtype: DTypeLike) -> Array:
    """Return zeros that begin on a cache line."""
    array = np.zeros(math.prod(shape) + CACHE_LINE, dtype)
    skip = -array.__array_interface__["data"][0] % CACHE_LINE // array.itemsize
    return array[skip : skip + math.prod(shape)].reshape(shape)


def _copies(count: int, size: int, dtype: DTypeLike) -> Array:
    line = CACHE_LINE // np.dtype(dtype).itemsize
    return aligned((count, -(-size // line) * line), dtype)[:, :size]


def buffers(threads: int, size: int, dtype: np.dtype) -> tuple[Array, Array]:
    """Return two workspaces for this thread's orders, of at least `size` and of any content."""
    copies, kept = getattr(_own, dtype.char, (0, (np.empty(0), np.empty(0))))
    if copies <= threads or len(kept[0]) < size:  # The poster has a copy besides the helpers'.
        kept = _copies(threads + 1, size, dtype)[0], _copies(threads + 1, size, dtype)[0]
        setattr(_own, dtype.char, (threads + 1, kept))
    return kept


def partial_sums(pieces: int, shape: Shape) -> Array:
    """Return zeros, with one entry of this shape for each piece."""
    return _copies(pieces, math.prod(shape), np.float64).reshape(pieces, *shape)
