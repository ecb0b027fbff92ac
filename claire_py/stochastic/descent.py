"""Stochastic gradient descent: Robbins-Monro, adaptive, preconditioned, or both."""

import math
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from claire_py.geometry import Array

METHODS = ("rm", "asgd", "psgd", "pasgd")
_DELAY = 20  # A in the gain a / (t + A).
_TRIALS = 5


class Cost(Protocol):
    size: int
    voxel: float

    def estimate(self, mu: Array, random: np.random.Generator) -> Array:
        """Return the gradient from a few random samples."""

    def exact(self, mu: Array) -> tuple[float, Array]:
        """Return the value and the gradient from all samples."""

    def reach(self, step: Array) -> float:
        """Return about how far a step moves the points that it moves most."""


class Preconditioner:
    """The inverse of H + β λ I, where λ is the largest eigenvalue of H.

    blocks: those along the diagonal of H, which has no others, in the shape (n, k, k).
    """

    def __init__(self, blocks: Array, beta: float) -> None:
        damping = beta * float(np.linalg.eigvalsh(blocks).max()) or 1.0
        self._inverses = np.linalg.inv(blocks + damping * np.eye(blocks.shape[-1]))

    def __call__(self, gradient: Array) -> Array:
        parts = gradient.reshape(len(self._inverses), -1)
        return np.einsum("nij,nj->ni", self._inverses, parts).ravel()


def iterates(
    cost: Cost,
    method: str,
    start: Array,
    random: np.random.Generator,
    preconditioner: Callable[[Array], Array] | None = None,
    slack: float = 1.0,
    delay: int = _DELAY,
) -> Iterator[Array]:
    """Yield one point after another, without end. The step size is found from the cost itself.

    slack: how far the preconditioner overrates the curvature, if it is from an upper bound.
    delay: the steps in which the gain halves. A truer preconditioner needs fewer.
    """
    precondition = preconditioner if preconditioner and method.startswith("p") else np.asarray
    trials = np.array([cost.estimate(start, random) for _ in range(_TRIALS)])
    steps = np.array([precondition(trial) for trial in trials])
    products = trials @ steps.T
    # Independent estimates agree only in the true gradient, which spares computing it.
    total = float(np.trace(products)) / _TRIALS
    if not total > 0:
        while True:
            yield start
    signal = (products.sum() - _TRIALS * total) / (_TRIALS * (_TRIALS - 1))
    share = float(np.clip(signal / total, 0.3, 1))
    if method.startswith("p"):
        gain = delay * min(slack * share, 2)  # Beyond 2, even a tight bound would diverge.
    else:
        gain = delay * share * cost.voxel / max(map(cost.reach, steps))
    lowest, width = -0.8, 0.1 * max(total - signal, 1e-6 * total) / math.sqrt(cost.size)
    mu, time, previous = start, 0.0, np.zeros(cost.size)
    while True:
        gradient = cost.estimate(mu, random)
        step = precondition(gradient)
        mu = mu - gain / (time + delay) * step
        if method.endswith("asgd"):
            agreement = math.exp(np.clip(gradient @ previous / width, -50, 50))
            time = max(0.0, time + lowest + (1 - lowest) / (1 - agreement / lowest))
        else:
            time += 1
        previous = step
        yield mu


def settle(points: Iterator[Array], count: int) -> Array:
    """Return the mean of the second half of `count` points, which averages the noise away."""
    total = np.zeros(())
    for number in range(count):
        point = next(points)
        total = total + point * (number >= count // 2)
    return total / (count - count // 2)


def quasi_newton(cost: Cost, start: Array, iterations: int = 200) -> Array:
    """L-BFGS on the exact gradient: the reference for the stochastic methods."""
    from scipy.optimize import minimize

    options = {"maxiter": iterations, "ftol": 1e-10, "gtol": 1e-12}
    return minimize(cost.exact, start, jac=True, method="L-BFGS-B", options=options).x
