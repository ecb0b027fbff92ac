"""Addressing of the rows of pencils that may carry ghost layers.

Kernels loop over the rows of a pencil of `shape`. An argument may be larger than that by an equal
margin on both sides of each axis; its own shape tells the margin.
"""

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
