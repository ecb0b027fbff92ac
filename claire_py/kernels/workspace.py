"""Small buffers that each thread keeps, for the lines that a kernel is working on."""

import threading

import numpy as np

from claire_py.geometry import Array

_CACHE_LINE = 64
_own = threading.local()


def two_buffers(size: int, dtype: np.dtype) -> tuple[Array, Array]:
    """Return this thread's aligned buffers, of at least `size` elements and of any content."""
    kept = getattr(_own, dtype.char, None)
    if kept is None or len(kept[0]) < size:
        setattr(_own, dtype.char, kept := (_aligned(size, dtype), _aligned(size, dtype)))
    return kept


def _aligned(size: int, dtype: np.dtype) -> Array:
    array = np.zeros(size + _CACHE_LINE, dtype)
    skip = -array.ctypes.data % _CACHE_LINE // array.itemsize
    return array[skip : skip + size]
