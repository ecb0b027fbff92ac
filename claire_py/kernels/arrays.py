"""Small operations on whole fields, for which NumPy serves the CPU."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from claire_py.geometry import Array, last_axes
from claire_py.kernels import copying, threads
from claire_py.kernels.backend import backend_of, twinned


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


@twinned
def keep_finite(field: Array) -> None:
    """Set NaN and infinity to 0."""
    threads.piecewise(lambda part: np.copyto(part, 0, where=~np.isfinite(part)), field)


@twinned
def total(field: Array) -> float:
    return float(field.sum(dtype=float))


@twinned
def extremes(field: Array) -> Array:
    """Return a row for each component: its least and greatest, ignoring NaN."""
    ends = ((np.fmin, np.inf), (np.fmax, -np.inf))
    return np.array(
        [[end.reduce(part, axis=None, initial=none) for end, none in ends] for part in field], float
    )


@twinned
def picked(field: Array, picks: Sequence[Array]) -> Array:
    """Return the voxels at these indices of each axis."""
    return field[last_axes(*np.ix_(*picks))]


@twinned
def add_at(field: Array, nodes: tuple[Array, ...], values: Array) -> None:
    """Add values from the host at nodes, which may repeat."""
    np.add.at(field, nodes, values.astype(field.dtype))
