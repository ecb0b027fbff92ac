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
from claire_py.kernels.lanes import WIDTH, Lanes, load, ramp, store, total, widen, zeros
from claire_py.kernels.orders import Sums
from claire_py.kernels.rows import component_size, neighbour_steps, row_start

_INVERSE, _BULK, _BENDING = 3, 6, 7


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
def _net_stress(
    field: Array, at: int, step: int, count: int, terms: Array, stiffness: Array, here: int
) -> Lanes:
    """Return what the two faces across one axis leave, but for the voxel's own bending."""
    before, after = load(stiffness, here - step, count), load(stiffness, here + step, count)
    pull = before * _ahead(field, at - step, step, count)
    pull -= load(stiffness, here, count) * _ahead(field, at, step, count)
    bend = before * _laplacian(field, at - step, count, terms)
    return pull + terms[_BENDING] * (bend + after * _laplacian(field, at + step, count, terms))


@kernel
def elastic_force(
    start: int, stop: int, field: Array, stiffness: Array, terms: Array, out: Array
) -> None:
    shape, size, (plane, step) = out.shape[1:], component_size(field), neighbour_steps(field)
    steps = (plane, step, 1)
    centre = -2 * terms[_BENDING] * (terms[_INVERSE] + terms[_INVERSE + 1] + terms[_INVERSE + 2])
    for row in range(start, stop):
        first = row_start(field, shape, row)
        for k in range(0, shape[2], WIDTH):
            here, count = first + k, shape[2] - k
            own = load(stiffness, here, count)
            pressure = own * _divergence(field, here, count)
            for component in range(0 if plane else 1, 3):
                at, behind = here + component * size, here - steps[component]
                stress = centre * own * _laplacian(field, at, count, terms)
                for axis in range(3):
                    net = _net_stress(field, at, steps[axis], count, terms, stiffness, here)
                    stress += terms[_INVERSE + axis] * net
                squeeze = load(stiffness, behind, count) * _divergence(field, behind, count)
                force = terms[component] * stress + terms[_BULK] * (squeeze - pressure)
                to = component * component_size(out) + row * shape[2] + k
                store(out, to, count, force + load(out, to, count))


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
    rows = out.shape[1] * out.shape[2]
    threads.share(elastic_force, rows, out.size, field, stiffness, terms, out)
