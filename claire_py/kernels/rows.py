"""Addressing of the rows of pencils that may carry ghost layers.

Kernels loop over the rows of a pencil of `shape`. An argument may be larger than that by an equal
margin on both sides of each axis; its own shape tells the margin.
"""

import numpy as np

from claire_py.geometry import Array, Shape
from claire_py.kernels.jit import inlined


@inlined
def row_start(array: Array, shape: Shape, row: int) -> int:
    """Return the flat index, in the array's first component, of a row's first inner element."""
    n0, n1, n2 = array.shape[-3], array.shape[-2], array.shape[-1]
    i = row // shape[1] + (n0 - shape[0]) // 2
    j = row % shape[1] + (n1 - shape[1]) // 2
    return (i * n1 + j) * n2 + (n2 - shape[2]) // 2


@inlined
def component_size(array: Array) -> int:
    return array.shape[-3] * array.shape[-2] * array.shape[-1]


@inlined
def neighbour_steps(padded: Array) -> tuple[int, int]:
    """Return the flat distances to the next plane and row. A 2D image is its own next plane."""
    n0, n1, n2 = padded.shape[-3], padded.shape[-2], padded.shape[-1]
    return (n1 * n2 if n0 > 1 else 0), n2


def rows_of(array: Array) -> tuple[Array, Shape, Shape] | None:
    """Return any view of floats with contiguous rows as flat memory, a 4D shape, and three steps.

    Return None for other arrays.
    """
    size, extra = array.itemsize, 4 - array.ndim
    plain = array.dtype in (np.float32, np.float64) and array.flags.writeable
    if not (plain and 0 <= extra < 4 and array.size and array.flags.aligned):
        return None
    if min(array.strides) < 0 or (array.strides[-1] != size and array.shape[-1] > 1):
        return None
    shape, steps = (1,) * extra + array.shape, [0] * extra + [s // size for s in array.strides[:-1]]
    if array.flags.c_contiguous:
        return array.reshape(-1), shape, tuple(steps)
    span = shape[3] + sum((n - 1) * step for n, step in zip(shape, steps, strict=False))
    return np.lib.stride_tricks.as_strided(array, (span,), (size,)), shape, tuple(steps)


@inlined
def strided_row(shape: Shape, steps: Shape, row: int) -> int:
    """Return where a row begins in what `rows_of` has described."""
    planes = row // shape[2]
    return planes // shape[1] * steps[0] + planes % shape[1] * steps[1] + row % shape[2] * steps[2]
