"""Finite differences, fused with what uses them.

An *image* here is a padded scalar pencil of shape (1, ...), differentiated to fourth order as it
is read, or else its gradient, of shape (3, ...), which some other method has computed.
"""

import numpy as np

from claire_py.geometry import Array, Shape
from claire_py.kernels import threads
from claire_py.kernels.backend import twinned
from claire_py.kernels.jit import Kernel, inlined, kernel
from claire_py.kernels.lanes import WIDTH, Lanes, load, ramp, store, zeros
from claire_py.kernels.rows import component_size, neighbour_steps, row_start


@inlined
def _central(field: Array, at: int, step: int, count: int) -> Lanes:
    return load(field, at + step, count) - load(field, at - step, count)


@inlined
def _derivative(field: Array, at: int, step: int, count: int) -> Lanes:
    near, far = _central(field, at, step, count), _central(field, at, 2 * step, count)
    return near * (2 / 3) - far * (1 / 12)


@inlined
def _components(field: Array, at: int, count: int) -> tuple[Lanes, Lanes, Lanes]:
    size = component_size(field)
    return load(field, at, count), load(field, at + size, count), load(field, at + 2 * size, count)


@inlined
def _gradient(image: Array, at: int, count: int) -> tuple[Lanes, Lanes, Lanes]:
    if len(image) == 3:
        return _components(image, at, count)
    plane, step = neighbour_steps(image)
    return (
        _derivative(image, at, plane, count),
        _derivative(image, at, step, count),
        _derivative(image, at, 1, count),
    )


@kernel
def advection(
    start: int, stop: int, weight: float, velocity: Array, image: Array, add: bool, out: Array
) -> None:
    shape = velocity.shape[1:]
    for row in range(start, stop):
        at, to = row_start(image, shape, row), row_start(out, shape, row)
        for k in range(0, shape[2], WIDTH):
            count = shape[2] - k
            g0, g1, g2 = _gradient(image, at + k, count)
            v0, v1, v2 = _components(velocity, row * shape[2] + k, count)
            value = weight * (g0 * v0 + g1 * v1 + g2 * v2)
            if add:
                value += load(out, to + k, count)
            store(out, to + k, count, value)


@kernel
def body_force_rows(
    start: int,
    stop: int,
    weight: float,
    density: Array,
    growth: Array,
    image: Array,
    add: bool,
    out: Array,
) -> None:
    shape, size = out.shape[1:], component_size(out)
    for row in range(start, stop):
        at, here = row_start(image, shape, row), row_start(density, shape, row)
        for k in range(0, shape[2], WIDTH):
            count, to = shape[2] - k, row * shape[2] + k
            value = load(density, here + k, count)
            if growth.size:
                value *= load(growth, to, count)
                store(density, here + k, count, value)
            g0, g1, g2 = _gradient(image, at + k, count)
            value *= weight
            f0 = f1 = f2 = zeros(out)
            if add:
                f0, f1, f2 = _components(out, to, count)
            store(out, to, count, f0 + value * g0)
            store(out, to + size, count, f1 + value * g1)
            store(out, to + 2 * size, count, f2 + value * g2)


@kernel
def _divergence(start: int, stop: int, field: Array, shape: Shape, out: Array) -> None:
    size, (plane, step) = component_size(field), neighbour_steps(field)
    for row in range(start, stop):
        at, to = row_start(field, shape, row), row_start(out, shape, row)
        for k in range(0, shape[2], WIDTH):
            count = shape[2] - k
            value = _derivative(field, at + k, plane, count)
            value += _derivative(field, at + k + size, step, count)
            store(out, to + k, count, value + _derivative(field, at + k + 2 * size, 1, count))


@inlined
def _column(field: Array, at: int, step: int, count: int, scale: Lanes, m: Array) -> Lanes:
    size = component_size(field)
    x, y = scale * _central(field, at, step, count), scale * _central(field, at + size, step, count)
    z = scale * _central(field, at + 2 * size, step, count)
    return (
        m[0, 0] * x + m[0, 1] * y + m[0, 2] * z,
        m[1, 0] * x + m[1, 1] * y + m[1, 2] * z,
        m[2, 0] * x + m[2, 1] * y + m[2, 2] * z,
    )


@kernel
def _determinant(
    start: int, stop: int, field: Array, to_index: Array, ends: Array, out: Array
) -> None:
    shape, (plane, step) = out.shape, neighbour_steps(field)
    half = zeros(out) + 0.5
    for row in range(start, stop):
        i, j = divmod(row, shape[1])
        scale0 = half + 0.5 * (i == ends[0, 0] or i == ends[0, 1])
        scale1 = half + 0.5 * (j == ends[1, 0] or j == ends[1, 1])
        for k in range(0, shape[2], WIDTH):
            at, count = row_start(field, shape, row) + k, shape[2] - k
            column = ramp(out) + k
            end = min(abs(column - ends[2, 0]), abs(column - ends[2, 1])) < 0.5
            a, d, g = _column(field, at, plane, count, scale0, to_index)
            b, e, h = _column(field, at, step, count, scale1, to_index)
            c, f, m = _column(field, at, 1, count, half + 0.5 * end, to_index)
            a, e, m = a + 1, e + 1, m + 1
            value = a * (e * m - f * h) - b * (d * m - f * g) + c * (d * h - e * g)
            store(out, row * shape[2] + k, count, value)


def _share(loop: Kernel, shape: Shape, *arguments: object) -> None:
    rows = shape[0] * shape[1]
    threads.share(loop, rows, rows * shape[2], *arguments)


@twinned
def advect(weight: float, velocity: Array, image: Array, out: Array, *, add: bool) -> None:
    """Write, or add, weight · velocity · ∇image."""
    _share(advection, velocity.shape[1:], float(weight), velocity, image, add, out)


@twinned
def body_force(
    weight: float,
    density: Array,
    image: Array,
    out: Array,
    *,
    add: bool,
    growth: Array | None = None,
) -> None:
    """Write, or add, weight · density · ∇image, after multiplying the density by `growth`."""
    growth = out[:0] if growth is None else growth
    _share(body_force_rows, out.shape[1:], float(weight), density, growth, image, add, out)


@twinned
def squared_gradient(image: Array, shape: Shape, weights: tuple[float, ...]) -> Array:
    """Return the sum of the squares of an image's three derivatives, each with its weight."""
    gradient, (a, b, c) = np.empty((3, *shape), image.dtype), weights
    body_force(1, np.ones((1, *shape), image.dtype), image, gradient, add=False)
    threads.piecewise(
        lambda g: np.add(a * g[0] ** 2 + b * g[1] ** 2, c * g[2] ** 2, out=g[0]), gradient
    )
    return gradient[0].copy()


@twinned
def grow(rate: float, here: Array, there: Array) -> Array:
    """Turn a divergence at the departure points, in place, into exp(rate · (there + here))."""
    threads.piecewise(lambda a, b: np.exp(rate * (a + b), out=a), there, here)
    return there


@twinned
def divergence(field: Array, shape: Shape, out: Array) -> None:
    _share(_divergence, shape, field, shape, out)


@twinned
def determinant(displacement: Array, to_index: Array, ends: Array, out: Array) -> None:
    """Write det(I + to_index · ∇displacement), by second-order central differences.

    ends: for each axis, the pencil's two indices at which the ghost layer repeats the edge, so
    that the difference is one-sided.
    """
    _share(_determinant, out.shape, displacement, to_index.astype(out.dtype), ends, out)
