"""Small operations on whole fields."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from claire_py.geometry import Array, Index, Shape, last_axes
from claire_py.kernels import copying, threads
from claire_py.kernels.backend import backend_of, twinned
from claire_py.kernels.jit import kernel
from claire_py.kernels.lanes import WIDTH, least, load, ramp, widen, zeros
from claire_py.kernels.lanes import total as total_of
from claire_py.kernels.orders import Sums
from claire_py.kernels.rows import rows_of, strided_row

_WORTH_SHARING = 100_000  # Elements.


def copied(source: Array, dtype: DTypeLike | None = None) -> Array:
    """Return a contiguous copy."""
    return threads.copy(source, backend_of(source).empty(source.shape, dtype or source.dtype))


def contiguous(source: Array, dtype: DTypeLike | None = None) -> Array:
    plain = source.flags.c_contiguous and (dtype is None or source.dtype == dtype)
    return source if plain else copied(source, dtype)


def stacked(parts: Sequence[Array], dtype: DTypeLike | None = None) -> Array:
    out = backend_of(parts[0]).empty((len(parts), *parts[0].shape), dtype or parts[0].dtype)
    for part, place in zip(parts, out, strict=True):
        threads.copy(part, place)
    return out


@twinned
def multiply(field: Array, factors: Array | float) -> Array:
    """Multiply in place. An array of factors has one component for all."""
    if (plan := copying.plan(factors, field, multiply=True)) is not None:
        threads.share(*plan)
    elif isinstance(factors, np.ndarray):
        threads.piecewise(np.multiply, field, factors, field)
    else:
        field *= factors
    return field


@twinned
def rescaled(field: Array, gain: float, offset: float) -> Array:
    return gain * field + offset


@twinned
def negated(field: Array) -> Array:
    return multiply(copied(field), -1.0) if field.dtype.kind == "f" else -field


@twinned
def limited(field: Array, low: float, high: float = np.inf) -> Array:
    return field.clip(low, high)


@kernel
def surveying(start: int, stop: int, values: Array, shape: Shape, steps: Shape, out: Sums) -> None:
    """Find the sum, and the least and the greatest that are not NaN."""
    sums, low, high, length = widen(zeros(values)), zeros(values), zeros(values), shape[3]
    low, high = low + np.inf, high - np.inf
    for row in range(start, stop):
        at = strided_row(shape, steps, row)
        for k in range(0, length, WIDTH):
            some = load(values, at + k, length - k)
            sums += widen(some)
            if length - k < WIDTH:  # The lanes beyond the row become NaN.
                some += zeros(values) / (ramp(values) < length - k)
            low, high = min(some, low), max(some, high)
    out[0], out[1], out[2] = total_of(sums), least(low), -least(-high)


def _survey(field: Array) -> tuple[float, float, float]:
    """Return the sum, and the least and the greatest value that are not NaN."""
    if field.size < _WORTH_SHARING or (rows := rows_of(field)) is None:
        ends = ((np.fmin, np.inf), (np.fmax, -np.inf))
        low, high = (end.reduce(field, axis=None, initial=none) for end, none in ends)
        with np.errstate(invalid="ignore"):
            return float(field.sum(dtype=float)), low, high
    count = field.size // field.shape[-1]
    sums, lows, highs = threads.partial_sums(surveying, count, field.size // 3, (3,), *rows).T
    return sum(sums.tolist()), lows.min(), highs.max()


@twinned
def keep_finite(field: Array) -> None:
    """Set NaN and infinity to 0."""
    if not math.isfinite(_survey(field)[0]):
        threads.piecewise(lambda part: np.copyto(part, 0, where=~np.isfinite(part)), field)


@twinned
def total(field: Array) -> float:
    return _survey(field)[0] if field.size >= _WORTH_SHARING else float(field.sum(dtype=float))


@twinned
def extremes(field: Array) -> Array:
    """Return a row for each component: its least and greatest, ignoring NaN."""
    return np.array([_survey(part)[1:] for part in field], float)


def lattice(picks: Sequence[Array]) -> Index:
    """Return the index of the voxels at these indices of each axis: slices, if those serve."""
    steps = [np.unique(np.diff(pick)) for pick in picks]
    if not all(
        len(pick) and len(s) < 2 and (s > 0).all() for pick, s in zip(picks, steps, strict=True)
    ):
        return last_axes(*np.ix_(*picks))
    sides = zip(picks, steps, strict=True)
    return last_axes(*(slice(pick[0], pick[-1] + 1, step.max(initial=1)) for pick, step in sides))


@twinned
def picked(field: Array, picks: Sequence[Array]) -> Array:
    """Return the voxels at these indices of each axis."""
    return field[lattice(picks)].copy()


@twinned
def add_at(field: Array, nodes: tuple[Array, ...], values: Array) -> None:
    """Add values from the host at nodes, which may repeat."""
    np.add.at(field, nodes, values.astype(field.dtype))
