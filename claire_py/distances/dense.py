"""What the diffeomorphic solver needs of a distance between two images on one grid."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from claire_py.geometry import Array
from claire_py.kernels.arrays import multiply, total
from claire_py.spectral.space import Space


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
