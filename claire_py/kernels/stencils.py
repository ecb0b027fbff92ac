"""Finite differences, fused with what uses them.

An *image* here is a padded scalar pencil of shape (1, ...), differentiated to fourth order as it
is read, or else its gradient, of shape (3, ...), which some other method has computed.
"""

import numpy as np

from claire_py.geometry import Array, Shape
from claire_py.kernels import threads
from claire_py.kernels.backend import twinned
from claire_py.kernels.elementary import exp
from claire_py.kernels.jit import Loop, inlined, kernel
from claire_py.kernels.lanes import WIDTH, Lanes, load, ramp, store, zeros
from claire_py.kernels.orders import Workspace
from claire_py.kernels.rows import component_size, neighbour_steps, row_start, rows_of, strided_row

DIAGONAL = 0, 3, 5
"""Of a symmetric tensor's six components, which are its upper triangle, row by row."""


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
    start: int,
    stop: int,
    weight: float,
    velocity: tuple[Array, Shape, Shape],
    image: Array,
    add: bool,
    out: Array,
) -> None:
    """velocity: as `rows_of` describes it."""
    field, whole, steps = velocity
    shape = whole[1:]
    for row in range(start, stop):
        at, to = row_start(image, shape, row), row_start(out, shape, row)
        here = strided_row(whole, steps, row)
        for k in range(0, shape[2], WIDTH):
            count = shape[2] - k
            g0, g1, g2 = _gradient(image, at + k, count)
            v0, v1 = load(field, here + k, count), load(field, here + k + steps[0], count)
            value = weight * (g0 * v0 + g1 * v1 + g2 * load(field, here + k + 2 * steps[0], count))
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


@kernel
def growing(start: int, stop: int, rate: float, here: Array, there: Array) -> None:
    shape = there.shape[1:]
    for row in range(start, stop):
        at, to = row_start(here, shape, row), row * shape[2]
        for k in range(0, shape[2], WIDTH):
            both = load(here, at + k, shape[2] - k) + load(there, to + k, shape[2] - k)
            store(there, to + k, shape[2] - k, exp(rate * both))


@kernel
def steepness(
    start: int, stop: int, image: Array, weights: tuple[float, float, float], out: Array
) -> None:
    for row in range(start, stop):
        at, length = row_start(image, out.shape, row), out.shape[2]
        for k in range(0, length, WIDTH):
            g0, g1, g2 = _gradient(image, at + k, length - k)
            square = weights[0] * g0 * g0 + weights[1] * g1 * g1 + weights[2] * g2 * g2
            store(out, row * length + k, length - k, square)


@kernel
def outer_products(
    start: int,
    stop: int,
    scales: tuple[float, float, float],
    factors: Array,
    image: Array,
    add: bool,
    out: Array,
) -> None:
    shape, size = out.shape[1:], component_size(out)
    for row in range(start, stop):
        at = row_start(image, shape, row)
        for k in range(0, shape[2], WIDTH):
            count, to = shape[2] - k, row * shape[2] + k
            g0, g1, g2 = _gradient(image, at + k, count)
            g0, g1, g2 = scales[0] * g0, scales[1] * g1, scales[2] * g2
            factor = load(factors, to, count) if factors.size else zeros(out) + 1
            for entry in (g0 * g0, g0 * g1, g0 * g2, g1 * g1, g1 * g2, g2 * g2):
                store(out, to, count, factor * entry + load(out, to, count * add))
                to += size


@kernel
def tensor_rows(start: int, stop: int, tensor: Array, velocity: Array, out: Array) -> None:
    shape, size = out.shape[1:], component_size(out)
    for row in range(start, stop):
        at = row_start(velocity, shape, row)
        for k in range(0, shape[2], WIDTH):
            count, to = shape[2] - k, row * shape[2] + k
            x, y, z = _components(velocity, at + k, count)
            xx, xy, xz = _components(tensor, to, count)
            yy, yz, zz = _components(tensor, to + 3 * size, count)
            store(out, to, count, xx * x + xy * y + xz * z)
            store(out, to + size, count, xy * x + yy * y + yz * z)
            store(out, to + 2 * size, count, xz * x + yz * y + zz * z)


@inlined
def _column(
    field: Array, ahead: int, behind: int, size: int, count: int, scale: Lanes, base: Array
) -> tuple[Lanes, Lanes, Lanes]:
    return (
        base[0] + scale * (load(field, ahead, count) - load(field, behind, count)),
        base[1] + scale * (load(field, ahead + size, count) - load(field, behind + size, count)),
        base[2]
        + scale * (load(field, ahead + 2 * size, count) - load(field, behind + 2 * size, count)),
    )


@kernel
def _determinant(
    start: int,
    stop: int,
    field: Array,
    columns: Array,
    scale: float,
    ends: Array,
    rows: Workspace,
    out: Array,
) -> None:
    """det(I + M G) is det M · det(M⁻¹ + G). columns: of M⁻¹. No ghost beyond the grid is read."""
    shape, (plane, step), size = out.shape, neighbour_steps(field), component_size(field)
    half, length, pitch = zeros(out) + 0.5, shape[2], shape[2] + 2 + WIDTH
    for row in range(start, stop):
        (i, j), first = divmod(row, shape[1]), row_start(field, shape, row)
        up, down = plane * (i != ends[0, 1]), plane * (i != ends[0, 0])
        right, left = step * (j != ends[1, 1]), step * (j != ends[1, 0])
        scale0, scale1 = half + 0.5 * (up != down), half + 0.5 * (right != left)
        for component in range(3):
            at, to = first + component * size, component * pitch
            store(rows, to, WIDTH, load(field, at if ends[2, 0] == 0 else at - 1, 1))
            for k in range(0, length, WIDTH):
                store(rows, to + 1 + k, WIDTH, load(field, at + k, length - k))
            last = at + length - 1 if ends[2, 1] == length - 1 else at + length
            store(rows, to + 1 + length, WIDTH, load(field, last, 1))
        for k in range(0, length, WIDTH):
            at, count, column = first + k, length - k, ramp(out) + k
            end = min(abs(column - ends[2, 0]), abs(column - ends[2, 1])) < 0.5
            a, d, g = _column(field, at + up, at - down, size, count, scale0, columns[0])
            b, e, h = _column(field, at + right, at - left, size, count, scale1, columns[1])
            c, f, m = _column(rows, k + 2, k, pitch, count, half + 0.5 * end, columns[2])
            value = a * (e * m - f * h) - b * (d * m - f * g) + c * (d * h - e * g)
            store(out, row * length + k, count, scale * value)


def _share(loop: Loop, shape: Shape, *arguments: object) -> None:
    rows = shape[0] * shape[1]
    threads.share(loop, rows, rows * shape[2], *arguments)


@twinned
def advect(weight: float, velocity: Array, image: Array, out: Array, *, add: bool) -> None:
    """Write, or add, weight · velocity · ∇image."""
    if velocity.size:
        _share(advection, velocity.shape[1:], float(weight), rows_of(velocity), image, add, out)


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
    _share(steepness, shape, image, tuple(map(float, weights)), out := np.empty(shape, image.dtype))
    return out


@twinned
def outer_gradient(
    scales: tuple[float, ...], factors: Array | None, image: Array, out: Array, *, add: bool
) -> None:
    """Write, or add, the tensor factors · g gᵀ, where g is ∇image with a scale for each axis."""
    factors = out[:0] if factors is None else factors[None]
    _share(outer_products, out.shape[1:], tuple(map(float, scales)), factors, image, add, out)


@twinned
def tensor_force(tensor: Array, velocity: Array, out: Array) -> None:
    """Write the product of a symmetric tensor and a velocity, which may have ghost layers."""
    _share(tensor_rows, out.shape[1:], tensor, velocity, out)


@twinned
def grow(rate: float, here: Array, there: Array) -> Array:
    """Turn a divergence at the departure points, in place, into exp(rate · (there + here)).

    here: may have ghost layers.
    """
    _share(growing, there.shape[1:], float(rate), here, there)
    return there


@twinned
def divergence(field: Array, shape: Shape, out: Array) -> None:
    _share(_divergence, shape, field, shape, out)


@twinned
def determinant(displacement: Array, to_index: Array, ends: Array, out: Array) -> None:
    """Write det(I + to_index · ∇displacement), by second-order central differences.

    ends: for each axis, the pencil's two indices at which the ghost layer repeats the edge, so
    that the difference is one-sided. The CPU needs no ghost layers if those are its own ends.
    """
    columns = np.ascontiguousarray(np.linalg.inv(to_index).T, out.dtype)
    rows = threads.buffers(3 * (out.shape[2] + 2 + WIDTH), out.dtype)[0]
    scale = 1 / float(np.linalg.det(columns.astype(float)))
    if out.size:
        _share(_determinant, out.shape, displacement, columns, scale, ends, rows, out)
