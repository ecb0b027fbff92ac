"""Copies and products of float arrays whose rows are contiguous, such as pencils' insides."""

import numpy as np

from claire_py.geometry import Array, Shape
from claire_py.kernels.jit import Loop, kernel
from claire_py.kernels.lanes import WIDTH, load, store, zeros
from claire_py.kernels.rows import rows_of, strided_row


@kernel
def copying(
    start: int,
    stop: int,
    multiply: bool,
    source: Array,
    steps: Shape,
    out: Array,
    shape: Shape,
    strides: Shape,
) -> None:
    """If there is a single value, it serves all."""
    length, single = shape[3], len(source) == 1
    for row in range(start, stop):
        at, to = strided_row(shape, steps, row), strided_row(shape, strides, row)
        for k in range(0, length, WIDTH):
            value = zeros(out) + source[0] if single else load(source, at + k, length - k)
            if multiply:
                value *= load(out, to + k, length - k)
            store(out, to + k, length - k, value)


def plan(
    source: Array | float, out: Array, multiply: bool = False
) -> tuple[Loop, int, int, *tuple[object, ...]] | None:
    """Return the arguments of `threads.share` that do it, if this kernel can.

    A source with one component serves all of `out`.
    """
    if (target := rows_of(out)) is None:
        return None
    if isinstance(source, np.ndarray) and source.size and not any(source.strides):
        source = source.flat[0]
    if not isinstance(source, np.ndarray):
        values, steps = np.array([source], out.dtype), target[2]
    else:
        given = rows_of(source) if source.dtype == out.dtype else None
        if given is None or given[1] not in (target[1], (1, *target[1][1:])):
            return None
        values, steps = given[0], (given[2][0] * (given[1][0] > 1), *given[2][1:])
    return copying, out.size // out.shape[-1], out.size // 3, multiply, values, steps, *target
