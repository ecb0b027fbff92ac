"""Normalised gradient fields: edges should be parallel, whichever side is the brighter."""

import numpy as np

from claire_py.distances.dense import Derivatives, Distance
from claire_py.geometry import Array
from claire_py.kernels.arrays import stacked
from claire_py.parallel.volume import filter_separably
from claire_py.spectral.space import Space
from claire_py.spectral.taps import convolution


class GradientFields(Distance):
    """∫ 1 − (|∇a · ∇b| + ε²) / √((|∇a|² + ε²) (|∇b|² + ε²)), with the kink of |·| rounded.

    edge: ε, the change per voxel below which a gradient is noise.
    """

    def __init__(self, space: Space, weights: Array | None = None, edge: float = 0.01) -> None:
        super().__init__(space, weights)
        self._floor = edge**2

    def _along(self, field: Array, axis: int, weights: list[float]) -> Array:
        taps = convolution(self.space.grid.shape[axis], np.array(weights), "wrap")
        return filter_separably(
            self.space.layout, field, [taps if a == axis else None for a in range(3)]
        )

    def _gradient(self, image: Array) -> Array:
        return stacked([self._along(image, axis, [-0.5, 0, 0.5]) for axis in self.space.grid.axes])

    def _terms(self, a: Array, b: Array) -> tuple[Array, ...]:
        ga, gb = self._gradient(a), self._gradient(b)
        dot, square_a = (ga * gb).sum(0), (ga * ga).sum(0) + self._floor
        scale = (square_a * ((gb * gb).sum(0) + self._floor)) ** -0.5
        size = np.sqrt(dot * dot + (self._floor / 4) ** 2)
        return ga, gb, dot / size * scale, 1 / square_a, (size + 0.75 * self._floor) * scale

    def value(self, a: Array, b: Array) -> float:
        return self.integral(1 - self._terms(a, b)[-1])

    def derivatives(self, a: Array, b: Array) -> Derivatives:
        ga, gb, cross, inverse, agreement = self._terms(a, b)
        flux, inverse = (
            self.weighted(cross * gb - agreement * inverse * ga),
            self.weighted(inverse),
        )
        gradient, curvature = np.zeros_like(inverse), np.zeros_like(inverse)
        for component, axis in zip(flux, self.space.grid.axes, strict=True):
            gradient += self._along(component, axis, [-0.5, 0, 0.5])
            curvature += self._along(inverse, axis, [0.125, 0, 0.125])
        return Derivatives(gradient, curvature)
