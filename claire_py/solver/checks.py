"""Compares a problem's derivatives with finite differences."""

import numpy as np

from claire_py.geometry import Array
from claire_py.kernels.vectors import combine
from claire_py.solver.problem import Problem


def derivative_errors(problem: Problem, point: Array) -> dict[str, float]:
    """Return relative errors, along smooth directions made from the gradient.

    Derivatives are those of the continuous problem, so the errors fall with the grid, not to zero.
    """
    space, regulariser = problem.space, problem.regulariser
    problem.objective(point)
    gradient = problem.gradient(space.zeros())
    first = regulariser.invert(space, gradient, space.zeros())
    first /= space.norm(first) or 1
    product = problem.hessian(first, space.zeros())
    second = regulariser.invert(space, product, space.zeros())
    second /= space.norm(second) or 1
    forward = space.dot(product, second)
    backward = space.dot(problem.hessian(second, space.zeros()), first)
    step, values, gradients = float(np.finfo(space.dtype).eps) ** (1 / 4), [], []
    for sign in (1, -1):
        values.append(problem.objective(combine(1, point, sign * step, first, space.zeros())))
        gradients.append(problem.gradient(space.zeros()))
    slope = (values[0] - values[1]) / (2 * step)
    return {
        "gradient": abs(slope - space.dot(gradient, first)) / (abs(slope) or 1),
        "Hessian": space.norm((gradients[0] - gradients[1]) / (2 * step) - product)
        / (space.norm(product) or 1),
        "Hessian's symmetry": abs(forward - backward) / (abs(forward) or 1),
    }
