"""A GPU takes whole arrays where the CPU's threads take pieces."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from claire_py.geometry import Array
from claire_py.kernels.cuda.gpu import current
from claire_py.kernels.cuda.launching import Kernel, bits_of

T = TypeVar("T")

_COPY, _FILL = Kernel("arrays", "copy"), Kernel("arrays", "fill")


def recorded(step: Callable[[], None], beside: Array) -> Callable[[], None]:
    return current().replayable(step)


def piecewise(formula: Callable[..., T], *arrays: Array) -> list[T]:
    return [formula(*arrays)]


def copy(source: Array | float, out: Array) -> Array:
    if out.ndim > 4:
        out[...] = source
    elif isinstance(source, float | int | np.generic):
        _FILL.over(out.shape, bits_of(source, out.dtype), out)
    elif source.dtype == out.dtype and source.size == out.size:
        _COPY.over(out.shape, source, out)
    else:
        out[...] = source
    return out
