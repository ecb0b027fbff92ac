"""Iterative solvers for symmetric operators that are given as functions (x, out) → out."""

import math
from collections.abc import Callable

import numpy as np

from claire_py.geometry import Array
from claire_py.kernels.vectors import combine
from claire_py.spectral.space import Space

Operator = Callable[[Array, Array], Array]


def conjugate_gradients(
    space: Space,
    operator: Operator,
    precondition: Operator,
    residual: Array,
    tolerance: float,
    limit: int,
    *,
    gauge: Operator | None = None,
    watch: Callable[[float], None] | None = None,
    coefficients: list[tuple[float, float]] | None = None,
    out: Array | None = None,
) -> Array:
    """Solve from zero, overwriting the right-hand side with the residual.

    The residual is measured in the preconditioner's norm. Negative curvature ends the solve with
    a direction of descent. gauge: gives the norm instead, which spares a dear preconditioner its
    last use, and lets it vary. That takes one more vector.
    """
    solution = np.zeros_like(residual) if out is None else combine(0, residual, 0, residual, out)
    product = np.empty_like(residual)
    direction = precondition(residual, np.empty_like(residual))
    smoothed = np.empty_like(residual) if gauge else product
    size = space.dot(residual, direction)
    first = space.dot(residual, gauge(residual, smoothed)) if gauge else size
    for iteration in range(limit if first > 0 else 0):
        curvature = space.dot(direction, operator(direction, product))
        if not curvature > 0:
            return solution if iteration else combine(1, direction, 0, direction, solution)
        step = size / curvature
        combine(1, solution, step, direction, solution)
        if iteration == limit - 1 and watch is None and coefficients is None:
            break
        combine(1, residual, -step, product, residual)
        previous, size = size, space.dot(residual, (gauge or precondition)(residual, smoothed))
        if watch is not None:
            watch(math.sqrt(max(size, 0) / first))
        if coefficients is not None:
            coefficients.append((step, size / previous))
        if size <= tolerance**2 * first or iteration == limit - 1:
            break
        turn = size / previous
        if gauge:
            size = space.dot(residual, precondition(residual, smoothed))
            turn = -space.dot(smoothed, product) / curvature
        combine(1, smoothed, turn, direction, direction)
    return solution


def extreme_eigenvalues(
    space: Space, operator: Operator, precondition: Operator, start: Array, steps: int = 10
) -> tuple[float, float]:
    """Estimate those of the preconditioned operator, from the Lanczos matrix that CG implies."""
    found: list[tuple[float, float]] = []
    conjugate_gradients(
        space, operator, precondition, start.copy(), 1e-6, steps, coefficients=found
    )
    if not found:
        return 1.0, 1.0
    lengths, turns = np.array(found).T
    diagonal = 1 / lengths + np.r_[0, (turns / lengths)[:-1]]
    beside = (np.sqrt(turns.clip(0)) / lengths)[:-1]
    values = np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside, -1))
    return float(values[0]), float(values[-1])


def chebyshev(
    operator: Operator,
    precondition: Operator,
    residual: Array,
    spectrum: tuple[float, float],
    steps: int,
) -> Array:
    """Apply a fixed polynomial, so that the result is linear in the right-hand side."""
    centre, radius = (spectrum[1] + spectrum[0]) / 2, (spectrum[1] - spectrum[0]) / 2
    work = np.empty_like(residual)
    direction = precondition(residual, np.empty_like(residual)) / centre
    solution, ratio = direction.copy(), radius / centre
    for _ in range(steps):
        combine(1, residual, -1, operator(direction, work), residual)
        previous, ratio = ratio, 1 / (2 * centre / radius - ratio)
        combine(
            ratio * previous, direction, 2 * ratio / radius, precondition(residual, work), direction
        )
        combine(1, solution, 1, direction, solution)
    return solution
