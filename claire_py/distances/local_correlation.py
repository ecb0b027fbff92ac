"""Correlation within a small box around each voxel, which a bias field hardly changes."""

import numpy as np

from claire_py.distances.dense import Derivatives, Distance
from claire_py.geometry import Array
from claire_py.kernels import correlation, threads
from claire_py.parallel.volume import filter_separably
from claire_py.spectral.space import Space
from claire_py.spectral.taps import convolution

_LEAST_FILLED = 1e-6
_NOISE = 0.06


class LocalCorrelation(Distance):
    """∫ 1 − ρ. The noise² joins both variances and the covariance, so that flat regions agree.

    The weights count within each box too, so a voxel without any pulls on no other.
    """

    keen = 0.0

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
        return images, correlation.moments_of(images, shape, self._weighing, _NOISE**2, self.keen)

    def value(self, a: Array, b: Array) -> float:
        self._last = None
        self._last = (a, b, *self._moments(a, b))  # The gradient is usually asked for next.
        rho = self.space.halo.inner(self._last[3])[correlation.RHO]
        mine = correlation.mismatch(rho, self.weights, self.keen)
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


class KeenCorrelation(LocalCorrelation):
    """∫ 2 c log(1 + (1 − ρ) / c): boxes that nearly match pull harder than those that never will.

    It has more minima, so it only refines a map that is nearly right.
    """

    keen = 0.2
