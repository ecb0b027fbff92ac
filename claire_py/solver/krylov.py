"""Preconditioned conjugate gradients (Algorithm 2.2), and Chebyshev iteration.

They solve the Newton system (6) and its coarse form (11). An operator is a function (x, out) → out.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from claire_py.fields.space import Space
from claire_py.geometry import Array
from claire_py.kernels import conjugate, threads
from claire_py.kernels.arrays import copied
from claire_py.kernels.backend import to_host
from claire_py.kernels.vectors import combine

Operator = Callable[[Array, Array], Array]


class KrylovResult(NamedTuple):
    """slope: the solution's product with the right-hand side.

    log: each step's length, the ratio of the residual's squared norms, and its relative norm.
    unseen: how many more products count than the operator was called for.
    """

    solution: Array
    slope: float
    log: Array
    unseen: int


def conjugate_gradients(
    space: Space,
    operator: Operator,
    precondition: Operator,
    residual: Array,
    tolerance: float,
    limit: int,
    *,
    gauge: Operator | None = None,
    out: Array | None = None,
    replay: bool = False,
) -> KrylovResult:
    """Solve from zero, overwriting the right-hand side with the residual.

    The residual is measured in the preconditioner's norm. Negative curvature ends the solve with
    a direction of descent. gauge: gives the norm instead, which spares a dear preconditioner its
    last use, and lets it vary. That takes one more vector.
    replay: one step may be recorded and repeated. A GPU then looks at the tally only now and then.
    """
    solution = np.zeros_like(residual) if out is None else threads.copy(0, out)
    product, backend = np.empty_like(residual), space.backend
    direction = precondition(residual, np.empty_like(residual))
    smoothed = np.empty_like(residual) if gauge else product
    tally, calls = backend.zeros((conjugate.LOG + 3 * limit,), np.float64), 0

    def note(entry: int, x: Array, y: Array) -> None:
        space.dot_into(x, y, tally[entry : entry + 1])

    def step() -> None:
        nonlocal calls
        calls += 1
        note(conjugate.CURVATURE, direction, operator(direction, product))
        conjugate.advance(tally, direction, product, solution, residual)
        note(conjugate.NEXT, residual, (gauge or precondition)(residual, smoothed))
        conjugate.conclude(tally)
        if not gauge:
            conjugate.turn(tally, smoothed, direction)

    note(conjugate.SIZE, residual, direction)
    if gauge:
        note(conjugate.FIRST, residual, gauge(residual, smoothed))
    conjugate.begin(tally, tolerance, limit, gauge is not None)
    run, blind = step, 1
    if replay and not gauge:
        run, blind = threads.recorded(step, tally), backend.steps_between_looks(residual.size)
    seen = to_host(tally) if run is step else np.zeros(conjugate.LOG)
    while not seen[conjugate.ENDED]:
        for _ in range(min(blind, limit - int(seen[conjugate.TAKEN]))):
            run()
        seen = to_host(tally)
        if gauge and not seen[conjugate.ENDED]:
            note(conjugate.SIZE, residual, precondition(residual, smoothed))
            share = -space.dot(smoothed, product) / seen[conjugate.CURVATURE]
            threads.copy(share, tally[conjugate.TURN :][:1])
            conjugate.turn(tally, smoothed, direction)
    log = seen[conjugate.LOG :].reshape(-1, 3)[: int(seen[conjugate.TAKEN])]
    log[:, 2] = np.sqrt(log[:, 2].clip(0) / seen[conjugate.FIRST])
    return KrylovResult(
        solution, float(seen[conjugate.SLOPE]), log, int(seen[conjugate.PRODUCTS]) - calls
    )


def extreme_eigenvalues(
    space: Space, operator: Operator, precondition: Operator, start: Array, steps: int = 10
) -> tuple[float, float]:
    """Estimate those of the preconditioned operator, from the Lanczos matrix that CG implies."""
    log = conjugate_gradients(space, operator, precondition, copied(start), 1e-6, steps).log
    if not len(log):
        return 1.0, 1.0
    lengths, turns, _ = log.T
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
