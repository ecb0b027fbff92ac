"""Tricubic Lagrange and trilinear interpolation in a pencil with ghost layers."""

import numpy as np

from claire_py.geometry import Array, Shape
from claire_py.kernels.cuda.gpu import current
from claire_py.kernels.cuda.launching import Kernel
from claire_py.kernels.interpolation import Points

_BY_ORDER = {1: Kernel("interpolation", "trilinear"), 3: Kernel("interpolation", "tricubic")}
_STRAYS = Kernel("interpolation", "mark_strays")


def _placement(origin: Shape | None) -> Shape:
    return (0, 0, 0, False) if origin is None else (*origin, True)


def interpolate(
    field: Array,
    window: Array,
    points: Points,
    out: Array,
    *,
    order: int = 3,
    planes: range | None = None,
) -> None:
    values, scale, origin = points
    planes = range(values.shape[1]) if planes is None else planes
    where = (window, values, scale, _placement(origin), planes.start, planes.stop)
    _BY_ORDER[order].over((len(planes), *values.shape[2:]), field, *where, out)


def find_strays(window: Array, points: Points) -> Array:
    values, scale, origin = points
    marks = current().empty(values.shape[1:], bool)
    _STRAYS.over(marks.shape, window, values, scale, _placement(origin), marks)
    return np.flatnonzero(marks)
