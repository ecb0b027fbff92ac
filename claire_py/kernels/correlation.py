"""Correlation within boxes of five voxels, and its derivatives, each in one pass over the images.

A task is a strip of rows in one plane. Its sums over five planes go into a buffer, where the sums
over five rows and five columns then stay in the cache. Images and moments have ghost layers.
"""

import math

import numpy as np

from claire_py.geometry import Array, Shape
from claire_py.kernels import threads
from claire_py.kernels.backend import twinned
from claire_py.kernels.elementary import log1p
from claire_py.kernels.jit import Loop, inlined, kernel
from claire_py.kernels.lanes import WIDTH, Lanes, load, ramp, store, total, widen, zeros
from claire_py.kernels.orders import Sums, Workspace
from claire_py.kernels.rows import component_size, neighbour_steps, row_start

SIDE = 5
MEAN_A, MEAN_B, PULL_A, PULL_B, RHO = range(5)
"""The moments. A pull is an inverse variance, times how much its box counts."""

_REACH, _STRIP, _CHANNELS = SIDE // 2, 16, 7


@inlined
def _five(work: Array, at: int, step: int) -> Lanes:
    near = load(work, at, WIDTH) + load(work, at + step, WIDTH) + load(work, at + 2 * step, WIDTH)
    return near + load(work, at + 3 * step, WIDTH) + load(work, at + 4 * step, WIDTH)


@inlined
def _sum_rows(work: Array, row: int, channels: int, pitch: int, line: Array) -> None:
    first = row * channels * pitch
    for at in range(0, channels * pitch, WIDTH):
        store(line, at, WIDTH, _five(work, first + at, channels * pitch))


@inlined
def _strip(task: int, shape: Shape) -> tuple[int, int]:
    """Return a task's first row, and how many it has. The next task is in the next plane."""
    strip, i = divmod(task, shape[0])
    return i * shape[1] + strip * _STRIP, min(_STRIP, shape[1] - strip * _STRIP)


@kernel
def local_moments(
    start: int,
    stop: int,
    shape: Shape,
    pitch: int,
    work: Workspace,
    line: Workspace,
    images: Array,
    weights: Array,
    spread: Array,
    terms: Array,
    out: Array,
) -> None:
    (plane, step), size, columns = neighbour_steps(images), component_size(images), shape[2]
    depth, share, floor, robustness = SIDE if plane else 1, terms[0], terms[1], terms[2]
    for task in range(start, stop):
        first, rows = _strip(task, shape)
        corner = row_start(images, shape, first) - _REACH * (plane + step + 1)
        for row in range(rows + SIDE - 1):
            for k in range(0, columns + SIDE - 1, WIDTH):
                count, to = columns + SIDE - 1 - k, row * 5 * pitch + k
                sa = sb = aa = bb = ab = zeros(out)
                for layer in range(depth):
                    at = corner + layer * plane + row * step + k
                    wa = a = load(images, at, count)
                    wb = b = load(images, at + size, count)
                    if weights.size:
                        wa, wb = a * load(weights, at, count), b * load(weights, at, count)
                    sa, sb, aa, bb, ab = sa + wa, sb + wb, aa + wa * a, bb + wb * b, ab + wa * b
                store(work, to, WIDTH, sa)
                store(work, to + pitch, WIDTH, sb)
                store(work, to + 2 * pitch, WIDTH, aa)
                store(work, to + 3 * pitch, WIDTH, bb)
                store(work, to + 4 * pitch, WIDTH, ab)
        for row in range(rows):
            _sum_rows(work, row, 5, pitch, line)
            for k in range(0, columns, WIDTH):
                count, to = columns - k, row_start(out, shape, first + row) + k
                scale, counting = zeros(out) + share, zeros(out) + 1
                if weights.size:
                    counting = load(spread, (first + row) * columns + k, count)
                    scale, counting = scale * counting, counting * load(weights, to, count)
                a, b = scale * _five(line, k, 1), scale * _five(line, k + pitch, 1)
                inverse_a = 1 / (scale * _five(line, k + 2 * pitch, 1) - a * a + floor)
                inverse_b = 1 / (scale * _five(line, k + 3 * pitch, 1) - b * b + floor)
                rho = scale * _five(line, k + 4 * pitch, 1) - a * b + floor
                rho *= math.sqrt(inverse_a * inverse_b)
                if robustness:
                    counting *= 2 * robustness / (robustness + 1 - rho)
                store(out, to + MEAN_A * size, count, a)
                store(out, to + MEAN_B * size, count, b)
                store(out, to + PULL_A * size, count, inverse_a * counting)
                store(out, to + PULL_B * size, count, inverse_b * counting)
                store(out, to + RHO * size, count, rho)


@kernel
def local_derivatives(
    start: int,
    stop: int,
    shape: Shape,
    pitch: int,
    work: Workspace,
    line: Workspace,
    images: Array,
    weights: Array,
    moments: Array,
    share: float,
    gradients: Array,
    curvatures: Array,
) -> None:
    (plane, step), size, columns = neighbour_steps(images), component_size(images), shape[2]
    depth, other = SIDE if plane else 1, component_size(gradients)
    for task in range(start, stop):
        first, rows = _strip(task, shape)
        corner = row_start(images, shape, first) - _REACH * (plane + step + 1)
        for row in range(rows + SIDE - 1):
            for k in range(0, columns + SIDE - 1, WIDTH):
                count, to = columns + SIDE - 1 - k, row * _CHANNELS * pitch + k
                cross = own_a = own_b = rest_a = rest_b = pull_a = pull_b = zeros(work)
                for layer in range(depth):
                    at = corner + layer * plane + row * step + k
                    a, b = load(moments, at, count), load(moments, at + MEAN_B * size, count)
                    pa = load(moments, at + PULL_A * size, count)
                    pb = load(moments, at + PULL_B * size, count)
                    rho, shared = load(moments, at + RHO * size, count), math.sqrt(pa * pb)
                    cross, pull_a, pull_b = cross + shared, pull_a + pa, pull_b + pb
                    own_a, rest_a = own_a + rho * pa, rest_a + (shared * b - rho * pa * a)
                    own_b, rest_b = own_b + rho * pb, rest_b + (shared * a - rho * pb * b)
                store(work, to, WIDTH, own_a)
                store(work, to + pitch, WIDTH, own_b)
                store(work, to + 2 * pitch, WIDTH, rest_a)
                store(work, to + 3 * pitch, WIDTH, rest_b)
                store(work, to + 4 * pitch, WIDTH, pull_a)
                store(work, to + 5 * pitch, WIDTH, pull_b)
                store(work, to + 6 * pitch, WIDTH, cross)
        for row in range(rows):
            _sum_rows(work, row, _CHANNELS, pitch, line)
            for k in range(0, columns, WIDTH):
                count, at = columns - k, row_start(images, shape, first + row) + k
                scale, cross = zeros(work) + share, _five(line, k + 6 * pitch, 1)
                if weights.size:
                    scale *= load(weights, at, count)
                for side in range(2):
                    to, own = (first + row) * columns + k + side * other, k + side * pitch
                    value = _five(line, own, 1) * load(images, at + side * size, count)
                    value -= cross * load(images, at + (1 - side) * size, count)
                    store(gradients, to, count, scale * (value + _five(line, own + 2 * pitch, 1)))
                    store(curvatures, to, count, scale * _five(line, own + 4 * pitch, 1))


def _by_strips(loop: Loop, shape: Shape, images: Array, *arguments: object) -> None:
    pitch = -(-(shape[2] + SIDE - 1) // WIDTH) * WIDTH
    buffers = threads.buffers((_STRIP + SIDE) * _CHANNELS * pitch, images.dtype)
    strips = shape[0] * -(-shape[1] // _STRIP)
    threads.share(loop, strips, 4 * math.prod(shape), shape, pitch, *buffers, images, *arguments)


def voxel_share(images: Array) -> float:
    return float(SIDE) ** (-3 if images.shape[1] > 1 else -2)


@twinned
def moments_of(
    images: Array,
    shape: Shape,
    weighing: tuple[Array, Array] | None,
    floor: float,
    robustness: float,
) -> Array:
    """Return the moments of two images, with their ghost layers still to be filled.

    weighing: the weights, with ghost layers, and the inverse of their means.
    floor: joins the variances and the covariance. robustness: c of `RobustLncc`, or 0.
    """
    out, terms = (
        np.empty((5, *images.shape[1:]), images.dtype),
        (voxel_share(images), floor, robustness),
    )
    weighing = weighing or (images[:0], images[0, :0])
    _by_strips(local_moments, shape, images, *weighing, np.array(terms, images.dtype), out)
    return out


@twinned
def derivatives_of(
    images: Array, shape: Shape, weights: Array | None, moments: Array
) -> tuple[Array, Array]:
    """Return the gradients and the curvatures, by each of the images."""
    out = np.empty((2, *shape), images.dtype), np.empty((2, *shape), images.dtype)
    weights = images[:0] if weights is None else weights
    _by_strips(local_derivatives, shape, images, weights, moments, voxel_share(images), *out)
    return out


@kernel
def mismatching(
    start: int, stop: int, shape: Shape, rho: Array, weights: Array, robustness: float, out: Sums
) -> None:
    sums = widen(zeros(rho))
    for row in range(start, stop):
        at = row_start(rho, shape, row)
        for k in range(0, shape[2], WIDTH):
            count = shape[2] - k
            lack = (1 - load(rho, at + k, count)) * (ramp(rho) < count)
            if robustness:
                lack = 2 * robustness * log1p(lack * (1 / robustness))
            sums += widen(lack * load(weights, row * shape[2] + k, count) if weights.size else lack)
    out[0] = total(sums)


@twinned
def mismatch(rho: Array, shape: Shape, weights: Array | None, robustness: float) -> float:
    """Return the weighted sum of 1 − ρ, or of 2 c log(1 + (1 − ρ) / c) if `robustness` gives c.

    rho: has ghost layers around a pencil of this shape.
    """
    weights = rho[:0] if weights is None else np.ascontiguousarray(weights, rho.dtype)
    rows, arguments = shape[0] * shape[1], (shape, rho, weights, float(robustness))
    return float(threads.summed(mismatching, rows, rows * shape[2], (1,), *arguments)[0])
