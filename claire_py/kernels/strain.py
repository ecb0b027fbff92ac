"""The squared strain |∇v|² + bulk · (div v)² + length² · |Δv|² of a vector field, and its force.

Fields are in voxels, with ghost layers. First derivatives are forward differences.
`terms` holds the squares of a voxel's three sides, their inverses, the bulk and length².
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from claire_py.geometry import Array
from claire_py.kernels import threads
from claire_py.kernels.backend import twinned
from claire_py.kernels.jit import inlined, kernel
from claire_py.kernels.lanes import WIDTH, Lanes, load, ramp, store, tail, total, widen, zeros
from claire_py.kernels.orders import Sums, Workspace
from claire_py.kernels.rows import component_size, neighbour_steps, row_start

_INVERSE, _BULK, _BENDING = 3, 6, 7
_STRIP, _SHALLOWEST, _DEEPEST = 16, 4, 32


def terms_of(spacing: Array, bulk: float, length: float, dtype: np.dtype) -> Array:
    return np.r_[spacing**2, spacing**-2.0, bulk, length**2].astype(dtype)


@inlined
def _ahead(field: Array, at: int, step: int, count: int) -> Lanes:
    return load(field, at + step, count) - load(field, at, count)


@inlined
def _divergence(field: Array, at: int, count: int) -> Lanes:
    size, (plane, step) = component_size(field), neighbour_steps(field)
    spread = _ahead(field, at, plane, count) + _ahead(field, at + size, step, count)
    return spread + _ahead(field, at + 2 * size, 1, count)


@inlined
def _laplacian(field: Array, at: int, count: int, terms: Array) -> Lanes:
    (plane, step), twice = neighbour_steps(field), 2 * load(field, at, count)
    a = load(field, at - plane, count) + load(field, at + plane, count) - twice
    b = load(field, at - step, count) + load(field, at + step, count) - twice
    c = load(field, at - 1, count) + load(field, at + 1, count) - twice
    return terms[_INVERSE] * a + terms[_INVERSE + 1] * b + terms[_INVERSE + 2] * c


@kernel
def squared_strain(start: int, stop: int, field: Array, terms: Array, out: Array) -> None:
    shape, size, (plane, step) = out.shape, component_size(field), neighbour_steps(field)
    for row in range(start, stop):
        first = row_start(field, shape, row)
        for k in range(0, shape[2], WIDTH):
            count = shape[2] - k
            spread = _divergence(field, first + k, count)
            square = terms[_BULK] * spread * spread
            for component in range(3):
                at = first + k + component * size
                a, b = _ahead(field, at, plane, count), _ahead(field, at, step, count)
                c, bend = _ahead(field, at, 1, count), _laplacian(field, at, count, terms)
                slope = terms[_INVERSE] * a * a + terms[_INVERSE + 1] * b * b
                slope += terms[_INVERSE + 2] * c * c
                square += terms[component] * (slope + terms[_BENDING] * bend * bend)
            store(out, row * shape[2] + k, count, square)


@kernel
def softening(
    start: int, stop: int, squares: Array, accumulated: Array, law: Array, out: Array, sums: Sums
) -> None:
    shape, energy, softness = squares.shape, widen(zeros(out)), widen(zeros(out))
    for row in range(start, stop):
        for k in range(0, shape[2], WIDTH):
            at, count = row * shape[2] + k, shape[2] - k
            square, before, weight = load(squares, at, count), zeros(out), zeros(out) + law[0]
            if accumulated.size:
                before = load(accumulated, at, count)
                weight *= law[2] / math.sqrt(before + law[3] * law[3])
            before += law[1] * law[1]
            size = math.sqrt(before + square)
            energy += widen(weight * square / (size + math.sqrt(before)))
            softness += widen(size / weight * (ramp(out) < count))
            store(out, row_start(out, shape, row) + k, count, weight / size)
    sums[0], sums[1] = total(energy), total(softness)


@inlined
def _stress_rows(
    field: Array, stiffness: Array, terms: Array, at: int, rows: int, pitch: int, out: Array
) -> None:
    """Write each component's bending stress and the pressure, for rows from `at` on."""
    size, step = component_size(field), field.shape[3]
    for row in range(rows):
        for k in range(0, pitch, WIDTH):
            here, to = at + row * step + k, row * 4 * pitch + k
            count = step - 4 - k  # The row, and a ghost at each end.
            own = load(stiffness, here, count)
            for component in range(3):
                bend = _laplacian(field, here + component * size, count, terms)
                store(out, to + component * pitch, WIDTH, terms[_BENDING] * own * bend)
            store(out, to + 3 * pitch, WIDTH, terms[_BULK] * own * _divergence(field, here, count))


@inlined
def _force_row(
    field: Array,
    stiffness: Array,
    terms: Array,
    first: int,
    stresses: Array,
    places: tuple[int, int, int],
    pitch: int,
    out: Array,
    target: int,
) -> None:
    """places: of the row in `stresses`, for the plane before, its own, and the next."""
    size, (plane, step), length = component_size(field), neighbour_steps(field), out.shape[3]
    h0, h1, h2 = terms[_INVERSE], terms[_INVERSE + 1], terms[_INVERSE + 2]
    for k in range(0, length, WIDTH):
        here, mid, count = first + k, places[1] + k, length - k
        own, w0 = load(stiffness, here, count), h0 * load(stiffness, here - plane, count)
        w1, w2 = h1 * load(stiffness, here - step, count), h2 * load(stiffness, here - 1, count)
        for component in range(0 if plane else 1, 3):
            at, q = here + component * size, component * pitch
            value, twice = load(field, at, count), 2 * load(stresses, mid + q, WIDTH)
            ahead = h0 * (load(field, at + plane, count) - value)
            ahead += h1 * (load(field, at + step, count) - value)
            ahead += h2 * (load(field, at + 1, count) - value)
            stress = w0 * (value - load(field, at - plane, count)) - own * ahead
            stress += w1 * (value - load(field, at - step, count))
            stress += w2 * (value - load(field, at - 1, count))
            stress += h0 * (_sum(stresses, places[0] + k + q, places[2] + k + q) - twice)
            stress += h1 * (_sum(stresses, mid + q - 4 * pitch, mid + q + 4 * pitch) - twice)
            stress += h2 * (_sum(stresses, mid + q - 1, mid + q + 1) - twice)
            behind = mid - 1 if component == 2 else mid - 4 * pitch if component else places[0] + k
            push = load(stresses, behind + 3 * pitch, WIDTH) - load(
                stresses, mid + 3 * pitch, WIDTH
            )
            to = target + component * component_size(out) + k
            store(out, to, count, terms[component] * stress + push + load(out, to, count))


@inlined
def _sum(array: Array, one: int, other: int) -> Lanes:
    return load(array, one, WIDTH) + load(array, other, WIDTH)


@kernel
def elastic_force(
    start: int,
    stop: int,
    field: Array,
    stiffness: Array,
    terms: Array,
    depth: int,
    pitch: int,
    stresses: Workspace,
    out: Array,
) -> None:
    """A task is a strip of rows through `depth` planes. The stresses of three are kept."""
    shape, (plane, step), sheet = out.shape[1:], neighbour_steps(field), 4 * pitch * (_STRIP + 2)
    strips = -(-shape[1] // _STRIP)
    for task in range(start, stop):
        low, top = task // strips * depth, task % strips * _STRIP
        rows, origin = min(_STRIP, shape[1] - top), row_start(field, shape, top)
        reach = 1 if plane else 0
        for i in range(low - reach, min(low + depth, shape[0]) + reach):
            at, newest = origin + i * plane - step - 1, (i + 3) % 3 * sheet
            _stress_rows(field, stiffness, terms, at, rows + 2, pitch, tail(stresses, newest))
            done = i - reach
            for row in range(rows if done >= low else 0):
                shift = (row + 1) * 4 * pitch + 1
                before, own = (done - reach + 3) % 3 * sheet + shift, done % 3 * sheet + shift
                places, first = (before, own, newest + shift), origin + done * plane + row * step
                target = (done * shape[1] + top + row) * shape[2]
                _force_row(field, stiffness, terms, first, stresses, places, pitch, out, target)


@twinned
def measure(field: Array, terms: Array, out: Array) -> Array:
    """Write the squared strain."""
    threads.share(squared_strain, out.shape[0] * out.shape[1], out.size, field, terms, out)
    return out


@twinned
def soften(squares: Array, accumulated: Array | None, law: Array, out: Array) -> ArrayLike:
    """Write the stiffness of `solver.strain`, whose weight, κ, e₀ and e₁ are the `law`.

    Return the sums of the energy, and of the stiffness's inverse. `out` has ghost layers.
    A GPU is awaited only when they become an array.
    """
    rows, before = (
        squares.shape[0] * squares.shape[1],
        squares[:0] if accumulated is None else accumulated,
    )
    return threads.summed(softening, rows, squares.size, (2,), squares, before, law, out)


@twinned
def sums_of(squares: Array) -> Array:
    """Return the sums of squared strains, and of the strains themselves."""
    return np.array([x.sum(dtype=float) for x in (squares, np.sqrt(squares))])


@twinned
def strain_force(field: Array, stiffness: Array, terms: Array, out: Array) -> None:
    """Add the derivative of ½ stiffness · strain² by the field. `stiffness` has ghost layers."""
    _, planes, rows, length = out.shape
    strips, pitch = -(-rows // _STRIP), -(-(length + 2) // WIDTH) * WIDTH
    depth = min(max(_SHALLOWEST, planes * strips // (8 * threads.count())), _DEEPEST)
    stresses = threads.buffers(12 * pitch * (_STRIP + 2) + WIDTH, out.dtype)[0]
    arguments = field, stiffness, terms, depth, pitch, stresses, out
    threads.share(elastic_force, strips * -(-planes // depth) * bool(length), out.size, *arguments)
