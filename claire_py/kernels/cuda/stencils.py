"""Finite differences, fused with what uses them."""

from claire_py.geometry import Array, Shape
from claire_py.kernels.cuda.gpu import current
from claire_py.kernels.cuda.launching import Kernel

_ADVECT, _BODY_FORCE = Kernel("stencils", "advection"), Kernel("stencils", "body_force")
_SQUARED, _GROWTH = Kernel("stencils", "squared_gradient"), Kernel("stencils", "growth")
_OUTER, _TENSOR = Kernel("stencils", "outer_gradient"), Kernel("stencils", "tensor_force")
_DIVERGENCE, _DETERMINANT = Kernel("stencils", "divergence"), Kernel("stencils", "determinant")


def advect(weight: float, velocity: Array, image: Array, out: Array, *, add: bool) -> None:
    _ADVECT.over(velocity.shape, weight, velocity, image, add, out)


def body_force(
    weight: float,
    density: Array,
    image: Array,
    out: Array,
    *,
    add: bool,
    growth: Array | None = None,
) -> None:
    _BODY_FORCE.over(out.shape, weight, density, growth, image, add, out)


def squared_gradient(image: Array, shape: Shape, weights: tuple[float, ...]) -> Array:
    _SQUARED.over(shape, image, weights, out := current().empty(shape, image.dtype))
    return out


def outer_gradient(
    scales: tuple[float, ...], factors: Array | None, image: Array, out: Array, *, add: bool
) -> None:
    _OUTER.over(out.shape, scales, factors, image, add, out)


def tensor_force(tensor: Array, velocity: Array, out: Array) -> None:
    _TENSOR.over(out.shape, tensor, velocity, out)


def grow(rate: float, here: Array, there: Array) -> Array:
    _GROWTH.over(there.shape, rate, here, there)
    return there


def divergence(field: Array, shape: Shape, out: Array) -> None:
    _DIVERGENCE.over(shape, field, shape, out)


def determinant(displacement: Array, to_index: Array, ends: Array, out: Array) -> None:
    _DETERMINANT.over(out.shape, displacement, to_index, ends, out)
