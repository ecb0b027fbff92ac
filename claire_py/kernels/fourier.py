"""The real Fourier transform along one axis, on 2 × WIDTH lines at a time.

Coefficients are real and ordered 1, cos x, sin x, cos 2x, sin 2x, ..., in an orthonormal basis.
The *turned* basis has sin kx in place of cos kx, and −cos kx in place of sin kx: there a
derivative only scales each coefficient by k. Fewer coefficients than samples may be kept.

Two real lines make one complex line, and each lane holds another pair, so every butterfly is a
full vector operation. That is what library FFTs, which vectorise within a line, leave unused.
"""

import functools
import math

import numpy as np

from claire_py.geometry import Array
from claire_py.kernels import threads
from claire_py.kernels.jit import inlined, kernel
from claire_py.kernels.lanes import WIDTH, Lanes, load, prefetch, store, transpose_block, zeros
from claire_py.kernels.workspace import two_buffers

_LINES = 2 * WIDTH
_ROOT_HALF = math.sqrt(0.5)


@inlined
def _get(work: Array, i: int) -> tuple[Lanes, Lanes]:
    return load(work, i * _LINES, WIDTH), load(work, i * _LINES + WIDTH, WIDTH)


@inlined
def _put(work: Array, i: int, real: Lanes, imaginary: Lanes) -> None:
    store(work, i * _LINES, WIDTH, real)
    store(work, i * _LINES + WIDTH, WIDTH, imaginary)


@inlined
def _put_turned(work: Array, i: int, real: Lanes, imaginary: Lanes, roots: Array, k: int) -> None:
    cosine, sine = roots[k, 0], roots[k, 1]
    _put(work, i, real * cosine + imaginary * sine, imaginary * cosine - real * sine)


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
    work: Array, radices: Array, roots: Array, coming: tuple[Array, int, Array, int, int]
) -> None:
    """Decimate in frequency, in place; the result is in digit-reversed order.

    coming: two arrays, each with a place, and a step. Each butterfly prefetches a row of both.
    """
    (source, at, out, to, step), ahead = coming, 0
    n = length = len(roots)
    for radix in radices:
        gap, turn = length // radix, n // length
        for first in range(0, n, length):
            for j in range(gap):
                if ahead < n * step:
                    _fetch_row(source, at + ahead)
                    _fetch_row(out, to + ahead)
                    ahead += step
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


@kernel
def _transform_batches(
    start: int,
    stop: int,
    source: Array,
    out: Array,
    radices: Array,
    roots: Array,
    place: Array,
    inverse: bool,
    turned: bool,
    scale: float,
    work: Array,
    spare: Array,
) -> None:
    """Transform along axis 1 of (outer, length, inner) arrays, which may be the same."""
    outer, given, inner = source.shape
    wanted, per_slab = out.shape[1], -(-inner // _LINES)
    loaded = spare if inverse else work
    for batch in range(start, stop):
        slab, first = (batch * _LINES, 0) if inner == 1 else divmod(batch, per_slab)
        first *= _LINES
        lines = min(_LINES, outer - slab if inner == 1 else inner - first)
        at, to = slab * given * inner + first, slab * wanted * inner + first
        if inner == 1:
            if lines < _LINES:
                for i in range(given):
                    _put(loaded, i, zeros(work), zeros(work))
            transpose_block(source, at, given, loaded, 0, _LINES, lines, given)
        else:
            for i in range(given):
                a = at + i * inner
                _put(loaded, i, load(source, a, lines), load(source, a + WIDTH, lines - WIDTH))
        if inverse:
            _join_pairs(spare, len(place), turned, given, work)
        following, step = (_LINES * given, _LINES) if inner == 1 else (_LINES, inner)
        _complex_transform(work, radices, roots, (source, at + following, out, to, step))
        if not inverse:
            _split_pairs(work, place, turned, wanted, spare)
        for i in range(wanted):
            a, b = _get(work, place[i]) if inverse else _get(spare, i)
            if inner == 1:
                _put(spare, i, scale * a, scale * b)
            else:
                store(out, to + i * inner, lines, scale * a)
                store(out, to + i * inner + WIDTH, lines - WIDTH, scale * b)
        if inner == 1:
            transpose_block(spare, 0, _LINES, out, to, wanted, wanted, lines)


@functools.lru_cache(maxsize=64)
def _plan(n: int, dtype: np.dtype) -> tuple[Array, Array, Array]:
    """Return the radices, the roots of unity, and where each frequency ends up."""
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
    angles = 2 * np.pi * np.arange(n) / n
    roots = np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(dtype)
    return np.array(radices, np.int64), roots, place


def fourier_transform(
    source: Array, out: Array, axis: int, *, inverse: bool, turned: bool = False, scale: float = 1
) -> None:
    """Transform a 3D array along `axis`; the shapes tell how many coefficients are kept."""
    if out.size == 0:
        return
    n = (out if inverse else source).shape[axis]
    outer, inner = math.prod(out.shape[:axis]), math.prod(out.shape[axis + 1 :])
    arrays = (source.reshape(outer, -1, inner), out.reshape(outer, -1, inner))
    settings = (*_plan(n, out.dtype), inverse, turned, scale / math.sqrt(n))

    def fourier(start: int, stop: int) -> None:
        _transform_batches(start, stop, *arrays, *settings, *two_buffers(2 * n * _LINES, out.dtype))

    batches = -(-outer // _LINES) if inner == 1 else outer * -(-inner // _LINES)
    threads.share(fourier, batches, out.size)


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
