"""The built-in optimiser: the inexact Newton-Krylov iteration (10) of Algorithm 2.1.

L-BFGS and plain descent share its Armijo line search.
"""

from collections import deque

import numpy as np

from claire_py.armijo import decreases_enough
from claire_py.fields.space import Space
from claire_py.geometry import Array
from claire_py.kernels.vectors import combine
from claire_py.solver.krylov import conjugate_gradients
from claire_py.solver.preconditioners import Spectral, make_preconditioner
from claire_py.solver.stopping import Monitor

SHORTEST_STEP = 2.0**-10
_SECANT_PAIRS = 5


def minimise(monitor: Monitor, x: Array) -> Array:
    """Improve x, in place."""
    problem, settings, space = monitor.problem, monitor.settings, monitor.problem.space
    precondition = make_preconditioner(problem, settings)
    pairs: deque[tuple[Array, Array]] = deque(maxlen=_SECANT_PAIRS)
    objective, gradient, length = problem.objective(x), problem.gradient(space.zeros()), 1.0

    def hessian(direction: Array, out: Array) -> Array:
        problem.hessian(direction, out)
        return (
            combine(1, out, settings.hessian_shift, direction, out)
            if settings.hessian_shift
            else out
        )

    while not monitor.finished(x, objective, space.norm(gradient)):
        tolerance = monitor.krylov_tolerance()
        precondition.update(tolerance)
        if settings.method in ("lbfgs", "descent"):
            ascent = _quasi_newton(space, precondition, pairs, gradient)
            slope = space.dot(ascent, gradient)
        else:
            ascent, slope, log, unseen = conjugate_gradients(
                space,
                hessian,
                precondition,
                gradient,
                tolerance,
                settings.krylov_steps,
                gauge=precondition.gauge,
                replay=problem.replayable,
            )
            monitor.residuals[-1] += log[:, 2].tolist()
            problem.work.products += unseen
        length = 2 * length if settings.method == "descent" else 1.0
        combine(1, x, -length, ascent, x)
        while True:
            value = problem.objective(x)
            if decreases_enough(objective, value, length * slope) or settings.line_search == "none":
                break
            length /= 2
            combine(1, x, length, ascent, x)
            if length < (SHORTEST_STEP**3 if settings.method == "descent" else SHORTEST_STEP):
                problem.objective(combine(1, x, length, ascent, x))
                return x
        if monitor.gains_too_little(objective, value):  # No step will follow its gradient.
            monitor.finished(x, value, monitor.gradients[-1])
            return x
        secant = (-length * ascent, gradient.copy()) if settings.method == "lbfgs" else None
        del ascent
        problem.gradient(gradient)
        if secant is not None and space.dot(secant[0], change := gradient - secant[1]) > 0:
            pairs.append((secant[0], change))
        objective = value
    return x


def _quasi_newton(
    space: Space, precondition: Spectral, pairs: deque[tuple[Array, Array]], gradient: Array
) -> Array:
    """The two-loop recursion of L-BFGS, from the preconditioner."""
    rest, shares = gradient.copy(), []
    for step, change in reversed(pairs):
        shares.append(space.dot(step, rest) / space.dot(step, change))
        combine(1, rest, -shares[-1], change, rest)
    ascent = precondition(rest, np.empty_like(rest))
    if pairs:
        step, change = pairs[-1]
        ascent *= space.dot(step, change) / space.dot(change, precondition(change, rest))
    for step, change in pairs:
        share = shares.pop() - space.dot(change, ascent) / space.dot(step, change)
        combine(1, ascent, share, step, ascent)
    return ascent
