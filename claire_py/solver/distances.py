"""The distance D between two images on one grid: the first term of (2a).

The paper has `SquaredDifference`. The gradient of D is the final condition (4b) of the adjoint
equation, and its Gauss-Newton curvature gives that of the incremental adjoint (9b).
"""

import functools
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from claire_py.fields.filters import convolution
from claire_py.fields.space import Space
from claire_py.fields.volume import filter_separably
from claire_py.geometry import Array
from claire_py.kernels import correlation, threads
from claire_py.kernels.arrays import multiply, rescaled, stacked, total
from claire_py.kernels.filters import Taps
from claire_py.kernels.histogram import by_level, joint_histogram, log_ratios, slope_along_first
from claire_py.kernels.vectors import combine

_LEAST_FILLED = 1e-6  # Keeps a box without any weight from dividing by zero.
_NOISE = 0.06  # Of the intensities' range: contrast below it is not worth matching.
_EDGE = 0.01  # Of that range a voxel: a weaker gradient is noise.
_CENTRAL = (-0.5, 0.0, 0.5)
_BINS = 32
_SQUEEZE, _LIFT = 0.7, 0.05  # The part of the histogram that intensities from 0 to 1 take.


class Derivatives(NamedTuple):
    """Per unit volume, by one image. The Gauss-Newton product multiplies by `curvature` ≥ 0."""

    gradient: Array
    curvature: Array | float


class Distance(ABC):
    """An integral over the grid, with optional weights in [0, 1]. It treats both images alike."""

    def __init__(self, space: Space, weights: Array | None = None) -> None:
        self.space, self.weights = space, weights

    @abstractmethod
    def value(self, a: Array, b: Array) -> float: ...

    @abstractmethod
    def derivatives(self, a: Array, b: Array) -> Derivatives:
        """Return the derivatives by `a`."""

    def both_derivatives(self, a: Array, b: Array) -> list[Derivatives]:
        return [self.derivatives(a, b), self.derivatives(b, a)]

    def weighted(self, field: Array) -> Array:
        return field if self.weights is None else multiply(field, self.weights)

    def integral(self, field: Array) -> float:
        """Return the weighted integral of a field, which is overwritten."""
        return self.space.cell * self.space.world.sum(total(self.weighted(field)))

    def uniform(self, value: float) -> Array | float:
        return value if self.weights is None else value * self.weights


class SquaredDifference(Distance):
    """½ ∫ (a − b)²."""

    def value(self, a: Array, b: Array) -> float:
        def part(a: Array, b: Array, weights: Array | float = 1.0) -> float:
            return float((weights * (a - b) ** 2).sum(dtype=float))

        parts = threads.piecewise(part, a, b, *([] if self.weights is None else [self.weights]))
        return self.space.cell / 2 * self.space.world.sum(sum(parts))

    def derivatives(self, a: Array, b: Array) -> Derivatives:
        threads.piecewise(
            np.subtract, a, b, difference := self.space.backend.empty(a.shape, a.dtype)
        )
        return Derivatives(self.weighted(difference), self.uniform(1.0))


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


class LocalCorrelation(Distance):
    """LNCC: ∫ 1 − ρ, with ρ the correlation in a small box, which a bias field hardly changes.

    The noise² joins both variances and the covariance, so that flat regions agree.
    The weights count within each box too, so a voxel without any pulls on no other.
    """

    robustness = 0.0

    def __init__(self, space: Space, weights: Array | None = None) -> None:
        super().__init__(space, weights)
        self._last: tuple[Array, Array, Array, Array] | None = None
        self._weighing = None
        if weights is not None:
            even = np.full(correlation.SIDE, 1 / correlation.SIDE)
            box = [convolution(n, even, "wrap") for n in space.grid.shape]
            filled = filter_separably(space.layout, weights, box) + _LEAST_FILLED
            self._weighing = space.halo.pad(weights, space.dtype), 1 / filled.astype(space.dtype)

    def _moments(self, a: Array, b: Array) -> tuple[Array, Array]:
        """Return both images, and their moments."""
        halo, shape = self.space.halo, self.space.layout.local_shape
        images = self.space.padded(2)
        for image, place in zip((a, b), halo.inner(images), strict=True):
            threads.copy(image, place)
        halo.fill(images)
        return images, correlation.moments_of(
            images, shape, self._weighing, _NOISE**2, self.robustness
        )

    def value(self, a: Array, b: Array) -> float:
        self._last = None
        self._last = (a, b, *self._moments(a, b))  # The gradient is usually asked for next.
        rho, shape = self._last[3][correlation.RHO], self.space.layout.local_shape
        mine = correlation.mismatch(rho, shape, self.weights, self.robustness)
        return self.space.cell * self.space.world.sum(mine)

    def derivatives(self, a: Array, b: Array) -> Derivatives:
        return self.both_derivatives(a, b)[0]

    def both_derivatives(self, a: Array, b: Array) -> list[Derivatives]:
        last, self._last = self._last, None
        images, moments = (
            last[2:] if last and last[0] is a and last[1] is b else self._moments(a, b)
        )
        weights, shape = self._weighing and self._weighing[0], self.space.layout.local_shape
        found = correlation.derivatives_of(images, shape, weights, self.space.halo.fill(moments))
        return list(map(Derivatives, *found))


class RobustLncc(LocalCorrelation):
    """∫ 2 c log(1 + (1 − ρ) / c): boxes that nearly match pull harder than those that never will.

    It has more minima, so it only refines a map that is nearly right.
    """

    robustness = 0.2  # c.


class GradientFields(Distance):
    """NGF: edges should be parallel, whichever side is the brighter.

    ∫ 1 − (|∇a · ∇b| + ε²) / √((|∇a|² + ε²) (|∇b|² + ε²)), with the kink of |·| rounded.
    edge: ε, the change per voxel below which a gradient is noise.
    """

    def __init__(self, space: Space, weights: Array | None = None, edge: float = _EDGE) -> None:
        super().__init__(space, weights)
        self._floor = edge**2

    def _along(self, field: Array, axis: int, weights: tuple[float, ...]) -> Array:
        taps = _wrapping(self.space.grid.shape[axis], weights)
        return filter_separably(
            self.space.layout, field, [taps if a == axis else None for a in range(3)]
        )

    def _slopes(self, a: Array, b: Array) -> list[Array]:
        """Return the derivatives of `a`, and then those of `b`."""
        both = stacked([a, b])
        along = [self._along(both, axis, _CENTRAL) for axis in self.space.grid.axes]
        return [pair[image] for image in range(2) for pair in along]

    def _terms(self, ga: Sequence[Array], gb: Sequence[Array]) -> tuple[Array, Array, Array]:
        def product(x: Sequence[Array], y: Sequence[Array]) -> Array:
            return functools.reduce(operator.iadd, map(operator.mul, x, y))

        dot, square_a = product(ga, gb), product(ga, ga) + self._floor
        scale = 1 / np.sqrt(square_a * (product(gb, gb) + self._floor))
        size = np.sqrt(dot * dot + (self._floor / 4) ** 2)
        return dot / size * scale, square_a, (size + 0.75 * self._floor) * scale

    def value(self, a: Array, b: Array) -> float:
        def part(out: Array, *slopes: Array) -> None:
            out[...] = 1 - self._terms(slopes[:count], slopes[count:])[-1]

        count, slopes = len(self.space.grid.axes), self._slopes(a, b)
        threads.piecewise(part, mismatch := np.empty_like(slopes[0]), *slopes)
        return self.integral(mismatch)

    def derivatives(self, a: Array, b: Array) -> Derivatives:
        def part(inverse: Array, *slopes: Array) -> None:
            """The derivatives of `b` become the flux."""
            cross, square, agreement = self._terms(slopes[:count], slopes[count:])
            inverse[...] = 1 / square
            agreement *= inverse
            for of_a, of_b in zip(slopes[:count], slopes[count:], strict=True):
                of_b *= cross
                of_b -= agreement * of_a

        count, slopes = len(self.space.grid.axes), self._slopes(a, b)
        threads.piecewise(part, inverse := np.empty_like(slopes[0]), *slopes)
        inverse = self.weighted(inverse)
        gradient, curvature = (threads.copy(0, np.empty_like(inverse)) for _ in range(2))
        for flux, axis in zip(slopes[count:], self.space.grid.axes, strict=True):
            combine(1, gradient, 1, self._along(self.weighted(flux), axis, _CENTRAL), gradient)
            combine(1, curvature, 1, self._along(inverse, axis, (0.125, 0, 0.125)), curvature)
        return Derivatives(gradient, curvature)


@functools.lru_cache(maxsize=64)
def _wrapping(n: int, weights: tuple[float, ...]) -> Taps | None:
    return convolution(n, np.array(weights), "wrap")


class MutualInformation(Distance):
    """The volume times log(bins) − MI, for intensities in [0, 1]."""

    def __init__(self, space: Space, weights: Array | None = None, bins: int = _BINS) -> None:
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


def _within(image: Array) -> Array:
    """Make room in the table for bright voxels, and for the overshoot of interpolation."""
    return rescaled(image, _SQUEEZE, _LIFT)


DISTANCES: dict[str, type[Distance]] = {
    "ssd": SquaredDifference,
    "ncc": Correlation,
    "lncc": LocalCorrelation,
    "ngf": GradientFields,
    "mi": MutualInformation,
}
