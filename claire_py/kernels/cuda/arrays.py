"""Small operations on whole fields."""

import math
from collections.abc import Sequence

import numpy as np

from claire_py.geometry import Array
from claire_py.kernels.cuda.gpu import current
from claire_py.kernels.cuda.launching import Kernel

_SCALE, _LIMIT = Kernel("arrays", "scale"), Kernel("arrays", "limit")
_KEEP_FINITE, _PICK = Kernel("arrays", "keep_finite"), Kernel("arrays", "pick_lattice")
_TOTAL, _EXTREMES = Kernel("arrays", "total"), Kernel("arrays", "extremes")


def multiply(field: Array, factors: Array | float) -> Array:
    if isinstance(factors, float | int | np.generic):
        _SCALE.over(field.shape, field, None, factors, 0, field)
    else:
        _SCALE.over(field.shape, field, factors, 1, 0, field)
    return field


def rescaled(field: Array, gain: float, offset: float) -> Array:
    out = current().empty(field.shape, field.dtype)
    _SCALE.over(field.shape, field, None, gain, offset, out)
    return out


def negated(field: Array) -> Array:
    return rescaled(field, -1, -0.0)


def limited(field: Array, low: float, high: float = np.inf) -> Array:
    _LIMIT.over(field.shape, field, low, high, out := current().empty(field.shape, field.dtype))
    return out


def keep_finite(field: Array) -> None:
    _KEEP_FINITE.over(field.shape, field)


def total(field: Array) -> float:
    return float(_TOTAL.sums(1, math.prod(field.shape[-3:]), field))


def extremes(field: Array) -> Array:
    values = field.astype(np.float32, copy=False)
    threes = [values[first : first + 3] for first in range(0, len(field), 3)]
    ends = [_EXTREMES.sums(2 * len(some), math.prod(field.shape[1:]), some) for some in threes]
    return np.concatenate(list(map(np.asarray, ends))).reshape(-1, 2) * (-1, 1)


def picked(field: Array, picks: Sequence[Array]) -> Array:
    out = current().empty((*field.shape[:-3], *map(len, picks)), field.dtype)
    _PICK.over(out.shape, field, current().table(np.concatenate(picks, dtype=np.int32)), out)
    return out


def add_at(field: Array, nodes: tuple[Array, ...], values: Array) -> None:
    # The host adds up the repeats, which a GPU would do in any order.
    places, numbers = np.unique(np.ravel_multi_index(nodes, field.shape), return_inverse=True)
    if len(places):
        sums = np.bincount(numbers, values).astype(field.dtype)
        field.reshape(-1)[current().table(places)] += current().put(sums)
