"""Distances that compare intensities directly, or up to one gain and offset."""

import math

import numpy as np

from claire_py.distances.dense import Derivatives, Distance
from claire_py.geometry import Array
from claire_py.kernels import threads


class SquaredDifference(Distance):
    """½ ∫ (a − b)²."""

    def value(self, a: Array, b: Array) -> float:
        def part(a: Array, b: Array, weights: Array | float = 1.0) -> float:
            return float((weights * (a - b) ** 2).sum(dtype=float))

        parts = threads.blockwise(part, a, b, *([] if self.weights is None else [self.weights]))
        return self.space.cell / 2 * self.space.world.sum(sum(parts))

    def derivatives(self, a: Array, b: Array) -> Derivatives:
        return Derivatives(self.weighted(a - b), self.uniform(1.0))


class Correlation(Distance):
    """The volume times 1 − ρ."""

    def _moments(self, a: Array, b: Array) -> tuple[Array, Array, float, float, float]:
        volume = self.integral(np.ones_like(a))
        a, b = (x - self.integral(x.copy()) / volume for x in (a, b))
        variance_a, variance_b = (self.integral(x * x) / volume + 1e-12 for x in (a, b))
        scale = math.sqrt(variance_a * variance_b)
        return a, b, variance_a, scale, self.integral(a * b) / volume / scale

    def value(self, a: Array, b: Array) -> float:
        return self.integral(np.ones_like(a)) * (1 - self._moments(a, b)[-1])

    def derivatives(self, a: Array, b: Array) -> Derivatives:
        a, b, variance, scale, rho = self._moments(a, b)
        return Derivatives(
            self.weighted(rho / variance * a - b / scale), self.uniform(1 / variance)
        )
