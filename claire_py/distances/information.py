"""Mutual information, for images whose intensities are related in any way."""

import numpy as np

from claire_py.distances.dense import Derivatives, Distance
from claire_py.geometry import Array
from claire_py.kernels.arrays import rescaled
from claire_py.kernels.histogram import by_level, joint_histogram, slope_along_first
from claire_py.spectral.space import Space


def log_ratios(joint: Array) -> Array:
    """Return log p(i, j) / (p(i) p(j)) for a table that sums to 1, and 0 in empty bins."""
    independent = np.outer(joint.sum(1), joint.sum(0))
    filled = joint > 1e-14
    return np.log(np.divide(joint, independent, out=np.ones_like(joint), where=filled))


class MutualInformation(Distance):
    """The volume times log(bins) − MI, for intensities in [0, 1]."""

    def __init__(self, space: Space, weights: Array | None = None, bins: int = 32) -> None:
        super().__init__(space, weights)
        self.bins = bins

    def _joint(self, a: Array, b: Array) -> tuple[Array, float]:
        counts = self.space.world.sum(joint_histogram(a, b, self.weights, self.bins))
        return counts / counts.sum(), counts.sum()

    def value(self, a: Array, b: Array) -> float:
        joint, count = self._joint(_within(a), _within(b))
        return float(
            self.space.cell * count * (np.log(self.bins) - (joint * log_ratios(joint)).sum())
        )

    def derivatives(self, a: Array, b: Array) -> Derivatives:
        a, b = _within(a), _within(b)
        joint, _ = self._joint(a, b)
        table = -_SQUEEZE * log_ratios(joint)
        gradient = slope_along_first(a, b, self.weights, table)
        # The Fisher information that a carries, at each level of b, stands in for the curvature.
        steps = 2 * np.diff(np.sqrt(joint), axis=0) * _SQUEEZE * (self.bins - 3)
        fisher = (steps**2).sum(0) / (joint.sum(0) + 1e-12)
        return Derivatives(gradient, self.weighted(by_level(b, fisher)))


_SQUEEZE = 0.7


def _within(image: Array) -> Array:
    """Make room in the table for bright voxels, and for the overshoot of interpolation."""
    return rescaled(image, _SQUEEZE, 0.05)
