"""Correlation within a small box around each voxel, which a bias field hardly changes."""

import numpy as np

from claire_py.distances.dense import Derivatives, Distance
from claire_py.geometry import Array
from claire_py.kernels import threads
from claire_py.parallel.volume import filter_separably
from claire_py.spectral.space import Space
from claire_py.spectral.taps import convolution

_LEAST_FILLED = 1e-6
_KEEN = 0.2


class LocalCorrelation(Distance):
    """∫ 1 − ρ. `noise`² joins both variances and the covariance, so that flat regions agree.

    The weights count within each box too, so a voxel without any pulls on no other.
    """

    def __init__(
        self, space: Space, weights: Array | None = None, window: int = 5, noise: float = 0.06
    ) -> None:
        super().__init__(space, weights)
        self._floor = noise**2
        self._box = [convolution(n, np.full(window, 1 / window), "wrap") for n in space.grid.shape]
        self._last: tuple[Array, Array, list[Array]] | None = None
        self._spread = None if weights is None else 1 / (self._mean(weights) + _LEAST_FILLED)

    def _mean(self, field: Array) -> Array:
        return filter_separably(self.space.layout, field, self._box)

    def _weighted_mean(self, field: Array) -> Array:
        """The field is overwritten."""
        return self._over_filled(self._mean(self.weighted(field)))

    def _over_filled(self, field: Array) -> Array:
        if self._spread is not None:
            threads.blockwise(np.multiply, field, self._spread, field)
        return field

    def _moments(self, a: Array, b: Array) -> list[Array]:
        """Return the local means of a and b, their inverse variances, and ρ."""
        product = np.empty(a.shape, a.dtype)
        moments = [self._weighted_mean(threads.copy(x, product)) for x in (a, b)]
        for x, y in ((a, a), (b, b), (a, b)):
            threads.blockwise(np.multiply, x, y, product)
            moments.append(self._weighted_mean(product))

        def centre(mean_a: Array, mean_b: Array, aa: Array, bb: Array, ab: Array) -> None:
            np.reciprocal(aa - mean_a * mean_a + self._floor, out=aa)
            np.reciprocal(bb - mean_b * mean_b + self._floor, out=bb)
            np.multiply(ab - mean_a * mean_b + self._floor, np.sqrt(aa * bb), out=ab)

        threads.blockwise(centre, *moments)
        return moments

    def value(self, a: Array, b: Array) -> float:
        self._last = None
        self._last = (a, b, self._moments(a, b))  # The gradient is usually asked for next.
        return self.integral(self._mismatch(self._last[2][-1]))

    def _mismatch(self, rho: Array) -> Array:
        return 1 - rho

    def _times_slope(self, rho: Array, field: Array) -> None:
        """Multiply by how fast the mismatch falls with ρ."""

    def derivatives(self, a: Array, b: Array) -> Derivatives:
        return self._derivatives(a, b, 1)[0]

    def both_derivatives(self, a: Array, b: Array) -> list[Derivatives]:
        return self._derivatives(a, b, 2)

    def _derivatives(self, a: Array, b: Array, count: int) -> list[Derivatives]:
        last, self._last = self._last, None
        known = last is not None and last[0] is a and last[1] is b
        mean_a, mean_b, inverse_a, inverse_b, rho = (
            last[2] if last and known else self._moments(a, b)
        )
        shared, own, offset = (np.empty_like(rho) for _ in range(3))
        for inverse in (inverse_a, inverse_b):
            self._times_slope(rho, inverse)
            self._over_filled(self.weighted(inverse))
        threads.blockwise(lambda x, y, out: np.sqrt(x * y, out=out), inverse_a, inverse_b, shared)
        cross, results = self._mean(shared), []
        sides = ((a, b, mean_a, mean_b, inverse_a), (b, a, mean_b, mean_a, inverse_b))
        for this, other, mean, other_mean, inverse in sides[:count]:
            threads.blockwise(np.multiply, rho, inverse, own)
            threads.blockwise(_difference_of_products, shared, other_mean, own, mean, offset)
            gradient, constant = self._mean(own), self._mean(offset)
            threads.blockwise(_difference_of_products, gradient, this, cross, other, gradient)
            threads.blockwise(np.add, gradient, constant, gradient)
            results.append(Derivatives(self.weighted(gradient), self.weighted(self._mean(inverse))))
        return results


class KeenCorrelation(LocalCorrelation):
    """∫ 2 c log(1 + (1 − ρ) / c): boxes that nearly match pull harder than those that never will.

    It has more minima, so it only refines a map that is nearly right.
    """

    def _mismatch(self, rho: Array) -> Array:
        out = np.empty_like(rho)
        threads.blockwise(
            lambda rho, out: np.multiply(2 * _KEEN, np.log1p((1 - rho) / _KEEN), out=out), rho, out
        )
        return out

    def _times_slope(self, rho: Array, field: Array) -> None:
        threads.blockwise(
            lambda rho, x: np.multiply(x, 2 * _KEEN / (_KEEN + 1 - rho), out=x), rho, field
        )


def _difference_of_products(p: Array, q: Array, r: Array, s: Array, out: Array) -> None:
    np.subtract(p * q, r * s, out=out)
