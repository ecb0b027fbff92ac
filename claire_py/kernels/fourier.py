"""The real Fourier transform along one axis, on 2 × WIDTH lines at a time.

Coefficients are real and ordered 1, cos x, sin x, cos 2x, sin 2x, ..., in an orthonormal basis.
The *turned* basis has sin kx in place of cos kx, and −cos kx in place of sin kx: there a
derivative only scales each coefficient by k. Fewer coefficients than samples may be kept.

Two real lines make one complex line, and each lane holds another pair, so every butterfly is a
full vector operation. That is what library FFTs, which vectorise within a line, leave unused.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from claire_py.geometry import Array, Shape
from claire_py.kernels import threads
from claire_py.kernels.jit import inlined, kernel
from claire_py.kernels.lanes import WIDTH, Lanes, load, prefetch, store, transpose_block, zeros
from claire_py.kernels.orders import Workspace
from claire_py.kernels.rows import rows_of

_LINES = 2 * WIDTH
_ROOT_HALF = math.sqrt(0.5)
# A sweep along an axis takes each sheet's lines. _FROM and _TO each begin four flat distances.
_AXIS, _LENGTH, _GIVEN, _WANTED, _COUNT, _IN_ROWS, _TABLE, _FROM, _TO = *range(8), 11
_COMPONENT, _SHEET, _ACROSS, _ALONG = range(4)


@inlined
def _get(work: Array, i: int) -> tuple[Lanes, Lanes]:
    return load(work, i * _LINES, WIDTH), load(work, i * _LINES + WIDTH, WIDTH)


@inlined
def _put(work: Array, i: int, real: Lanes, imaginary: Lanes) -> None:
    store(work, i * _LINES, WIDTH, real)
    store(work, i * _LINES + WIDTH, WIDTH, imaginary)


@inlined
def _put_turned(work: Array, i: int, real: Lanes, imaginary: Lanes, roots: Array, k: int) -> None:
    if k:
        cosine, sine = roots[k, 0], roots[k, 1]
        real, imaginary = real * cosine + imaginary * sine, imaginary * cosine - real * sine
    _put(work, i, real, imaginary)


@inlined
def _radix_2(work: Array, i: int, gap: int, roots: Array, k: int) -> None:
    (ar, ai), (br, bi) = _get(work, i), _get(work, i + gap)
    _put(work, i, ar + br, ai + bi)
    _put_turned(work, i + gap, ar - br, ai - bi, roots, k)


@inlined
def _radix_4(work: Array, i: int, gap: int, roots: Array, k: int) -> None:
    (ar, ai), (br, bi) = _get(work, i), _get(work, i + gap)
    (cr, ci), (dr, di) = _get(work, i + 2 * gap), _get(work, i + 3 * gap)
    er, ei, fr, fi = ar + cr, ai + ci, ar - cr, ai - ci
    gr, gi, hr, hi = br + dr, bi + di, br - dr, bi - di
    _put(work, i, er + gr, ei + gi)
    _put_turned(work, i + gap, fr + hi, fi - hr, roots, k)
    _put_turned(work, i + 2 * gap, er - gr, ei - gi, roots, 2 * k)
    _put_turned(work, i + 3 * gap, fr - hi, fi + hr, roots, 3 * k)


@inlined
def _radix_odd(work: Array, i: int, gap: int, roots: Array, k: int, radix: int, turn: int) -> None:
    """Inputs r and −r share their cosines, and outputs q and −q their sums. turn: n / radix."""
    n, half = len(roots), radix // 2
    first_r, first_i = sum_r, sum_i = _get(work, i)
    for r in range(1, half + 1):
        (ar, ai), (br, bi) = _get(work, i + r * gap), _get(work, i + (radix - r) * gap)
        _put(work, n + 2 * r - 2, ar + br, ai + bi)
        _put(work, n + 2 * r - 1, ar - br, ai - bi)
        sum_r, sum_i = sum_r + (ar + br), sum_i + (ai + bi)
    _put(work, i, sum_r, sum_i)
    for q in range(1, half + 1):
        mr, mi, nr, ni, power = first_r, first_i, zeros(work), zeros(work), 0
        for r in range(half):
            power += q if power + q < radix else q - radix
            cosine, sine = roots[power * turn, 0], roots[power * turn, 1]
            (sr, si), (dr, di) = _get(work, n + 2 * r), _get(work, n + 2 * r + 1)
            mr, mi, nr, ni = mr + cosine * sr, mi + cosine * si, nr + sine * dr, ni + sine * di
        _put_turned(work, i + q * gap, mr + ni, mi - nr, roots, q * k)
        _put_turned(work, i + (radix - q) * gap, mr - ni, mi + nr, roots, (radix - q) * k)


@inlined
def _fetch_row(array: Array, at: int) -> None:
    prefetch(array, at + WIDTH - 1)
    prefetch(array, at + _LINES - 1)


@inlined
def _complex_transform(
    work: Array,
    radices: Array,
    roots: Array,
    coming: tuple[Array, int, Array, int],
    steps: tuple[int, int],
) -> None:
    """Decimate in frequency, in place; the result is in digit-reversed order.

    coming: two arrays, each with a place. Each butterfly prefetches a row of both, by its step.
    """
    (source, at, out, to), ahead = coming, 0
    n = length = len(roots)
    for radix in radices:
        gap, turn = length // radix, n // length
        for first in range(0, n, length):
            for j in range(gap):
                if ahead < n:
                    _fetch_row(source, at + ahead * steps[0])
                    _fetch_row(out, to + ahead * steps[1])
                    ahead += 1
                i, k = first + j, j * turn
                if radix == 4:
                    _radix_4(work, i, gap, roots, k)
                elif radix == 2:
                    _radix_2(work, i, gap, roots, k)
                elif radix == 3:  # A constant radix has its loops unrolled.
                    _radix_odd(work, i, gap, roots, k, 3, gap * turn)
                elif radix == 5:
                    _radix_odd(work, i, gap, roots, k, 5, gap * turn)
                elif radix == 7:
                    _radix_odd(work, i, gap, roots, k, 7, gap * turn)
                else:
                    _radix_odd(work, i, gap, roots, k, radix, gap * turn)
        length = gap


@inlined
def _split_pairs(work: Array, place: Array, turned: bool, kept: int, out: Array) -> None:
    """Turn the complex spectrum of a + ib into the real coefficients of a and of b."""
    n = len(place)
    real, imaginary = _get(work, 0)
    _put(out, 0, real, imaginary)
    for k in range(1, min(kept // 2, (n - 1) // 2) + 1):
        (pr, pi), (mr, mi) = _get(work, place[k]), _get(work, place[n - k])
        cos_a, cos_b = _ROOT_HALF * (pr + mr), _ROOT_HALF * (pi + mi)
        sin_a, sin_b = _ROOT_HALF * (mi - pi), _ROOT_HALF * (pr - mr)
        if turned:
            cos_a, cos_b, sin_a, sin_b = sin_a, sin_b, -cos_a, -cos_b
        _put(out, 2 * k - 1, cos_a, cos_b)
        _put(out, 2 * k, sin_a, sin_b)
    if n % 2 == 0:
        real, imaginary = _get(work, place[n // 2])
        _put(out, n - 1, real, imaginary)


@inlined
def _join_pairs(coefficients: Array, n: int, turned: bool, kept: int, work: Array) -> None:
    """Undo `_split_pairs`, with k and −k swapped so that a forward transform inverts."""
    for i in range(kept, n):
        _put(coefficients, i, zeros(work), zeros(work))
    real, imaginary = _get(coefficients, 0)
    _put(work, 0, real, imaginary)
    for k in range(1, (n - 1) // 2 + 1):
        (cos_a, cos_b), (sin_a, sin_b) = _get(coefficients, 2 * k - 1), _get(coefficients, 2 * k)
        if turned:
            cos_a, cos_b, sin_a, sin_b = -sin_a, -sin_b, cos_a, cos_b
        _put(work, n - k, _ROOT_HALF * (cos_a + sin_b), _ROOT_HALF * (cos_b - sin_a))
        _put(work, k, _ROOT_HALF * (cos_a - sin_b), _ROOT_HALF * (cos_b + sin_a))
    if n % 2 == 0:
        real, imaginary = _get(coefficients, n - 1)
        _put(work, n // 2, real, imaginary)


@inlined
def _transform_lines(
    lines: int,
    source: Array,
    at: int,
    out: Array,
    to: int,
    sweep: Array,
    tables: tuple[Array, Array],
    inverse: bool,
    turned: bool,
    scale: float,
    work: Array,
    spare: Array,
) -> None:
    n, given, wanted, table = sweep[_LENGTH], sweep[_GIVEN], sweep[_WANTED], sweep[_TABLE]
    numbers, roots = tables[0][table:], tables[1][table : table + n]
    place, radices = numbers[:n], numbers[n + 1 : n + 1 + numbers[n]]
    pitch, apart = sweep[_FROM + _ALONG], sweep[_FROM + _ACROSS]
    out_pitch, out_apart = sweep[_TO + _ALONG], sweep[_TO + _ACROSS]
    loaded, in_rows = spare if inverse else work, sweep[_IN_ROWS]
    if in_rows:
        if lines < _LINES:
            for i in range(given):
                _put(loaded, i, zeros(work), zeros(work))
        transpose_block(source, at, apart, loaded, 0, _LINES, lines, given)
    else:
        for i in range(given):
            a = at + i * pitch
            _put(loaded, i, load(source, a, lines), load(source, a + WIDTH, lines - WIDTH))
    if inverse:
        _join_pairs(spare, n, turned, given, work)
    steps = (_LINES, _LINES) if in_rows else (pitch, out_pitch)
    _complex_transform(work, radices, roots, (source, at + _LINES * apart, out, to), steps)
    if not inverse:
        _split_pairs(work, place, turned, wanted, spare)
    for i in range(wanted):
        a, b = _get(work, place[i]) if inverse else _get(spare, i)
        if in_rows:
            _put(spare, i, scale * a, scale * b)
        else:
            store(out, to + i * out_pitch, lines, scale * a)
            store(out, to + i * out_pitch + WIDTH, lines - WIDTH, scale * b)
    if in_rows:
        transpose_block(spare, 0, _LINES, out, to, out_apart, wanted, lines)


@kernel
def fourier(
    start: int,
    stop: int,
    source: Array,
    out: Array,
    sweeps: Array,
    tables: tuple[Array, Array],
    tasks: tuple[int, int],
    inverse: bool,
    turned: int,
    scales: Array,
    work: Workspace,
    spare: Workspace,
) -> None:
    """tasks: the sheets of a component, and the parts of a sheet. A second sweep works in `out`."""
    for task in range(start, stop):
        sheets, part = task // tasks[1], task % tasks[1]
        c, sheet = sheets // tasks[0], sheets % tasks[0]
        for number in range(len(sweeps)):
            sweep = sweeps[number]
            at = c * sweep[_FROM + _COMPONENT] + sheet * sweep[_FROM + _SHEET]
            to = c * sweep[_TO + _COMPONENT] + sheet * sweep[_TO + _SHEET]
            batches = -(-sweep[_COUNT] // _LINES)
            for batch in range(batches * part // tasks[1], batches * (part + 1) // tasks[1]):
                first = batch * _LINES
                _transform_lines(
                    min(_LINES, sweep[_COUNT] - first),
                    out if number else source,
                    at + first * sweep[_FROM + _ACROSS],
                    out,
                    to + first * sweep[_TO + _ACROSS],
                    sweep,
                    tables,
                    inverse,
                    turned >= 0 and sweep[_AXIS] == turned + c,
                    1.0 if number else scales[c],
                    work,
                    spare,
                )


@functools.lru_cache(maxsize=64)
def _plan(n: int, dtype: np.dtype) -> tuple[Array, Array]:
    """Return where each frequency ends up, then how many radices there are, and they; and the
    roots of unity, in as many rows.
    """
    radices, rest = [], n
    for radix in (4, *range(2, n + 1)):
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    place, digits, gap = np.zeros(n, np.int64), np.arange(n), n
    for radix in radices:
        gap //= radix
        place += digits % radix * gap
        digits //= radix
    numbers = np.r_[place, len(radices), np.array(radices, np.int64)]
    angles = 2 * np.pi * np.arange(len(numbers)) / n
    roots = np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(dtype)
    return numbers, roots


def _steps(strides: Shape, axis: int) -> list[int]:
    """Return the distances between components, sheets, lines and samples."""
    steps = *strides[1:], 1
    sheet, across = (other for other in range(3) if other != axis)
    return [strides[0], steps[sheet], steps[across], steps[axis]]


@functools.lru_cache(maxsize=256)
def _sweeps(
    axes: Shape, given: Shape, wanted: Shape, strides: tuple[Shape, Shape], dtype: np.dtype
) -> tuple[Array, tuple[Array, Array], int]:
    """Return a row for each axis, the tables that they refer to, and how many sheets there are."""
    lengths = [max(given[axis], wanted[axis]) for axis in axes]
    plans = [_plan(n, dtype) for n in lengths]
    rows, shape, table = list[list[int]](), list(given), 0
    for axis, n, plan in zip(axes, lengths, plans, strict=True):
        sheets, lines = (shape[other] for other in range(3) if other != axis)
        steps = _steps(strides[bool(rows)], axis) + _steps(strides[1], axis)
        rows.append([axis, n, shape[axis], wanted[axis], lines, axis == 2, table, *steps])
        shape[axis], table = wanted[axis], table + len(plan[0])
    numbers, roots = map(np.concatenate, zip(*plans, strict=True))
    return np.array(rows), (numbers, roots), sheets


def fourier_transform(
    source: Array,
    out: Array,
    axes: Shape,
    *,
    inverse: bool,
    turned: int = -1,
    scales: Sequence[float] = (1.0, 1.0, 1.0),
    shapes: tuple[Shape, Shape] | None = None,
) -> None:
    """Transform the components of a 4D array along one axis, or along the last two in this order.

    The shapes tell how many coefficients are kept. Component c has the turned basis along the axis
    `turned` + c, unless `turned` is negative.
    shapes: of what is read and written, if that is only the arrays' corners. They may then be the
    same array. With two axes, `out` must have room for what lies between.
    """
    given, wanted = shapes or (source.shape[1:], out.shape[1:])
    if not len(out) * math.prod(wanted):
        return
    read, written = rows_of(source) or rows_of(source.copy()), rows_of(out)
    assert read and written, "the rows that are written must be contiguous"
    sweeps, tables, sheets = _sweeps(axes, given, wanted, (read[2], written[2]), out.dtype)
    lengths = [max(given[axis], wanted[axis]) for axis in axes]
    batches = 1 if len(axes) > 1 else -(-int(sweeps[0, _COUNT]) // _LINES)
    threads.share(
        fourier,
        len(out) * sheets * batches,
        len(out) * math.prod(wanted) * len(axes),
        read[0],
        written[0],
        sweeps,
        tables,
        (sheets, batches),
        inverse,
        turned,
        np.divide(scales, math.sqrt(math.prod(lengths))),
        *threads.buffers(2 * max(lengths) * _LINES, out.dtype),
    )


def fast_length(n: int) -> int:
    """Return the smallest length from n on with no prime factor but 2, 3, 5 and a single 7."""
    while True:
        rest = n // 7 if n % 7 == 0 else n
        for prime in (2, 3, 5):
            while rest % prime == 0:
                rest //= prime
        if rest == 1:
            return n
        n += 1
