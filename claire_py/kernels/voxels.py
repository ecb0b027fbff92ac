"""What the linear measures compute at one voxel. cuda/source has the same formulas.

A `Real` is a scalar or lanes; images are sampled only by lanes.
Constants are float32, as the images are.
Images are flat, with a margin of MARGIN voxels along each axis that is longer than 1.
A `pair` is (fixed, fixed mask, moving, moving mask, numbers); a mask may be empty.
Derivatives are by the 12 entries of the matrix from centred fixed indices to moving indices.
"""

import math
from typing import Any

import numpy as np

from claire_py.geometry import Array
from claire_py.kernels import ghosts
from claire_py.kernels.backend import backend_of
from claire_py.kernels.jit import inlined
from claire_py.kernels.lanes import gather_pairs, gather_quads

Real = Any  # A scalar or Lanes, which only numba tells apart.
Reals = tuple[Real, ...]
LaidOutPair = tuple[Array, Array, Array, Array, Array]

MARGIN = 2
TERMS = 15
"""The measures need all products of two of: 12 derivatives, two values, and 1."""

# Rows of `numbers`. ANCHOR is the matrix that decides which voxels overlap. STEPS rows hold the
# flat distance between planes and between rows, and the first voxel's place.
MATRIX, ANCHOR, CENTRE, FIXED_STEPS, MOVING_STEPS, LAST, DIFFERENCE, EDGES, ROWS = (
    0,
    3,
    6,
    7,
    8,
    9,
    10,
    11,
    12,
)

ZERO, HALF, ONE, TWO, THREE, SIXTH = (np.float32(x) for x in (0, 0.5, 1, 2, 3, 1 / 6))


def laid_out(image: Array) -> tuple[Array, tuple[int, int, int]]:
    """Return an image as the formulas read it, and its row of STEPS."""
    rim = ghosts.Rim(tuple(MARGIN * (n > 1) for n in image.shape), "mirror")
    shape = tuple(n + 2 * margin for n, margin in zip(image.shape, rim.margins, strict=True))
    ghosts.pad(image[None], rim, padded := backend_of(image).empty((1, *shape), image.dtype))
    plane, row = shape[1] * shape[2] * (len(image) > 1), shape[2]
    return padded.ravel(), (plane, row, MARGIN * (plane + row + 1))


@inlined
def spline_weights(t: Real) -> tuple[Reals, Reals]:
    """Return the cubic B-spline's weights at the nodes −1 to 2, and their derivatives."""
    s = ONE - t
    first, last = SIXTH * s * s * s, SIXTH * t * t * t
    second = HALF * t * t * (t - TWO) + TWO * TWO * SIXTH
    slopes = (
        -HALF * s * s,
        t * (THREE * HALF * t - TWO),
        s * (TWO - THREE * HALF * s),
        HALF * t * t,
    )
    return (first, second, ONE - first - second - last, last), slopes


@inlined
def parzen_window(value: Real, bins: int) -> tuple[int, Reals, Reals]:
    """Return a scalar intensity's first bin, its four weights, and their derivatives by it."""
    span = np.float32(bins - 3)
    position = min(max(value, ZERO), ONE) * span
    first = min(int(position), bins - 4)
    weights, slopes = spline_weights(position - np.float32(first))
    scale = span if ZERO < value < ONE else ZERO
    return (
        first,
        weights,
        (scale * slopes[0], scale * slopes[1], scale * slopes[2], scale * slopes[3]),
    )


@inlined
def _place(numbers: Array, row: int, i: Real, j: Real, k: Real) -> Real:
    return int(i * numbers[row, 0] + j * numbers[row, 1] + k + numbers[row, 2])


@inlined
def _coordinate(numbers: Array, row: int, axis: int, x: Reals) -> tuple[Real, Real]:
    """Return a moving index, clamped to the image, and 1 if it lay inside."""
    r = row + axis
    free = numbers[r, 0] * x[0] + numbers[r, 1] * x[1] + numbers[r, 2] * x[2] + numbers[r, 3]
    held = min(max(free, ZERO), numbers[LAST, axis])
    return held, max(ONE - abs(free - held) * np.float32(1e4), ZERO)


@inlined
def _cell(numbers: Array, x: Reals) -> tuple[Real, Reals, Reals]:
    p0, in0 = _coordinate(numbers, MATRIX, 0, x)
    p1, in1 = _coordinate(numbers, MATRIX, 1, x)
    p2, in2 = _coordinate(numbers, MATRIX, 2, x)
    t0, t1, t2 = p0 % ONE, p1 % ONE, p2 % ONE
    return _place(numbers, MOVING_STEPS, p0 - t0, p1 - t1, p2 - t2), (t0, t1, t2), (in0, in1, in2)


@inlined
def locate(pair: LaidOutPair, i: Real, j: Real, k: Real) -> tuple[Real, Reals, Real]:
    """Return a fixed voxel's flat place, its centred index, and its weight in the overlap."""
    fixed_mask, moving_mask, numbers = pair[1], pair[3], pair[4]
    at = _place(numbers, FIXED_STEPS, i, j, k)
    x = (i - numbers[CENTRE, 0], j - numbers[CENTRE, 1], k - numbers[CENTRE, 2])
    p0, in0 = _coordinate(numbers, ANCHOR, 0, x)
    p1, in1 = _coordinate(numbers, ANCHOR, 1, x)
    p2, in2 = _coordinate(numbers, ANCHOR, 2, x)
    weight = in0 * in1 * in2
    if fixed_mask.size:
        weight = weight * fixed_mask[at]
    if moving_mask.size:
        p0, p1, p2 = p0 + HALF, p1 + HALF, p2 + HALF
        weight = (
            weight * moving_mask[_place(numbers, MOVING_STEPS, p0 - p0 % ONE, p1 - p1 % ONE, p2)]
        )
    return at, x, weight


@inlined
def _square(image: Array, at: Real, offset: int, step: int, t: Reals) -> Reals:
    (a, b), (c, d) = gather_pairs(image, at, offset), gather_pairs(image, at, offset + step)
    near, far = a + t[2] * (b - a), c + t[2] * (d - c)
    return near + t[1] * (far - near), far - near, (b - a) + t[1] * ((d - c) - (b - a))


@inlined
def linear_sample(image: Array, numbers: Array, x: Reals) -> Reals:
    """Return the trilinear value at a centred fixed index, and its gradient by the moving index."""
    at, t, inside = _cell(numbers, x)
    plane, step = int(numbers[MOVING_STEPS, 0]), int(numbers[MOVING_STEPS, 1])
    near = _square(image, at, 0, step, t)
    far = _square(image, at, plane, step, t) if plane else near
    return (
        near[0] + t[0] * (far[0] - near[0]),
        inside[0] * (far[0] - near[0]),
        inside[1] * (near[1] + t[0] * (far[1] - near[1])),
        inside[2] * (near[2] + t[0] * (far[2] - near[2])),
    )


@inlined
def spline_sample(coefficients: Array, numbers: Array, x: Reals) -> Reals:
    """As `linear_sample`, for a cubic spline."""
    at, t, inside = _cell(numbers, x)
    plane, step = int(numbers[MOVING_STEPS, 0]), int(numbers[MOVING_STEPS, 1])
    (w0, d0), (w1, d1), (w2, d2) = spline_weights(t[0]), spline_weights(t[1]), spline_weights(t[2])
    value = g0 = g1 = g2 = ZERO * t[0]
    if not plane:  # A 2D image has but one.
        w0, d0 = (value + ONE, value, value, value), (value, value, value, value)
    for a in range(4 if plane else 1):
        sheet = across = along = ZERO * t[0]
        for b in range(4):
            p, q, r, s = gather_quads(coefficients, at, (a - 1) * plane + (b - 1) * step - 1)
            line = p * w2[0] + q * w2[1] + r * w2[2] + s * w2[3]
            sheet, across = sheet + w1[b] * line, across + d1[b] * line
            along = along + w1[b] * (p * d2[0] + q * d2[1] + r * d2[2] + s * d2[3])
        value, g0 = value + w0[a] * sheet, g0 + d0[a] * sheet
        g1, g2 = g1 + w0[a] * across, g2 + w0[a] * along
    return value, inside[0] * g0, inside[1] * g1, inside[2] * g2


@inlined
def by_entries(g: Reals, x: Reals) -> Reals:
    """Return the derivatives of a sample (value, gradient) by the matrix's entries."""
    return (
        g[1] * x[0], g[1] * x[1], g[1] * x[2], g[1],
        g[2] * x[0], g[2] * x[1], g[2] * x[2], g[2],
        g[3] * x[0], g[3] * x[1], g[3] * x[2], g[3],
    )  # fmt: skip


@inlined
def intensity_terms(pair: LaidOutPair, at: Real, x: Reals) -> Reals:
    """For SSD and NCC. The two values are moving − fixed, and fixed."""
    sample, fixed = linear_sample(pair[2], pair[4], x), pair[0][at]
    return by_entries(sample, x) + (sample[0] - fixed, fixed, ZERO * fixed + ONE)  # noqa: RUF005


@inlined
def _difference(
    pair: LaidOutPair, axis: int, at: Real, step: int, ahead: Reals, behind: Reals
) -> tuple[Real, Real, Reals, Reals]:
    """Return both images' central differences, and the parts that vary with the matrix."""
    scale = pair[4][DIFFERENCE, axis]
    a, b = linear_sample(pair[2], pair[4], ahead), linear_sample(pair[2], pair[4], behind)
    less = (scale * (a[1] - b[1]), scale * (a[2] - b[2]), scale * (a[3] - b[3]))
    more = (scale * (a[1] + b[1]), scale * (a[2] + b[2]), scale * (a[3] + b[3]))
    return scale * (pair[0][at + step] - pair[0][at - step]), scale * (a[0] - b[0]), less, more


@inlined
def _entries_of_row(
    c: Reals, less: tuple[Reals, ...], more: tuple[Reals, ...], row: int, x: Reals
) -> Reals:
    g = c[0] * less[0][row] + c[1] * less[1][row] + c[2] * less[2][row]
    return (
        g * x[0] + c[0] * more[0][row],
        g * x[1] + c[1] * more[1][row],
        g * x[2] + c[2] * more[2][row],
        g,
    )


@inlined
def edge_terms(pair: LaidOutPair, at: Real, x: Reals) -> Reals:
    """For NGF. The first value is r = (∇m · ∇f ± τϱ) / (|∇m|_τ |∇f|_ϱ); the second is not used.

    τϱ takes the product's sign, so that an edge matches its negative as well as itself.
    """
    numbers = pair[4]
    plane, step = int(numbers[FIXED_STEPS, 0]), int(numbers[FIXED_STEPS, 1])
    f0, m0, less0, more0 = _difference(
        pair, 0, at, plane, (x[0] + ONE, x[1], x[2]), (x[0] - ONE, x[1], x[2])
    )
    f1, m1, less1, more1 = _difference(
        pair, 1, at, step, (x[0], x[1] + ONE, x[2]), (x[0], x[1] - ONE, x[2])
    )
    f2, m2, less2, more2 = _difference(
        pair, 2, at, 1, (x[0], x[1], x[2] + ONE), (x[0], x[1], x[2] - ONE)
    )
    moving = m0 * m0 + m1 * m1 + m2 * m2 + numbers[EDGES, 1]
    scale = ONE / math.sqrt(moving * (f0 * f0 + f1 * f1 + f2 * f2 + numbers[EDGES, 0]))
    dot = m0 * f0 + m1 * f1 + m2 * f2
    r = (dot + numbers[EDGES, 2] * (ONE - TWO * (dot < ZERO))) * scale
    pull = r / moving
    c = (scale * f0 - pull * m0, scale * f1 - pull * m1, scale * f2 - pull * m2)
    less, more = (less0, less1, less2), (more0, more1, more2)
    entries = _entries_of_row(c, less, more, 0, x) + _entries_of_row(c, less, more, 1, x)
    return entries + _entries_of_row(c, less, more, 2, x) + (r, ZERO * r, ZERO * r + ONE)


@inlined
def decay(w: Real) -> Real:
    """Return exp(−w) for w ≥ 0, from arithmetic alone."""
    r = min(w, np.float32(40)) * np.float32(-1 / 32)
    series = ONE + r * np.float32(1 / 7)
    for order in (SIXTH, np.float32(1 / 5), HALF * HALF, TWO * SIXTH, HALF, ONE):
        series = ONE + r * order * series
    for _ in range(5):
        series = series * series
    return series


@inlined
def atom_offset(atoms: Array, k: int, y: Reals) -> Reals:
    """Return a point's place in the frame in which atom k is round."""
    d0, d1, d2 = y[0] - atoms[k, 1], y[1] - atoms[k, 2], y[2] - atoms[k, 3]
    return (
        atoms[k, 4] * d0 + atoms[k, 5] * d1 + atoms[k, 6] * d2,
        atoms[k, 7] * d0 + atoms[k, 8] * d1 + atoms[k, 9] * d2,
        atoms[k, 10] * d0 + atoms[k, 11] * d1 + atoms[k, 12] * d2,
    )


@inlined
def atom_terms(atoms: Array, matrix: Array, x: Reals, query: Real) -> Reals:
    """Return the derivatives of |model(matrix · x) − query| by the matrix, then that distance.

    A row of `atoms` is a height, a centre, and the 3×3 matrix that makes the atom round.
    """
    y0 = matrix[0, 0] * x[0] + matrix[0, 1] * x[1] + matrix[0, 2] * x[2] + matrix[0, 3]
    y1 = matrix[1, 0] * x[0] + matrix[1, 1] * x[1] + matrix[1, 2] * x[2] + matrix[1, 3]
    y2 = matrix[2, 0] * x[0] + matrix[2, 1] * x[1] + matrix[2, 2] * x[2] + matrix[2, 3]
    residual = -query
    g0 = g1 = g2 = ZERO * query
    for k in range(len(atoms)):
        u, v, w = atom_offset(atoms, k, (y0, y1, y2))
        height = atoms[k, 0] * decay(u * u + v * v + w * w)
        residual = residual + height
        g0 = g0 + height * (atoms[k, 4] * u + atoms[k, 7] * v + atoms[k, 10] * w)
        g1 = g1 + height * (atoms[k, 5] * u + atoms[k, 8] * v + atoms[k, 11] * w)
        g2 = g2 + height * (atoms[k, 6] * u + atoms[k, 9] * v + atoms[k, 12] * w)
    scale = -TWO * residual / max(abs(residual), np.float32(1e-20))
    return by_entries((query, scale * g0, scale * g1, scale * g2), x) + (abs(residual),)  # noqa: RUF005
