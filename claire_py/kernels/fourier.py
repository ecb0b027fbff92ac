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
from claire_py.kernels.lanes import WIDTH, Lanes, load, store, transpose_block, zeros
from claire_py.kernels.workspace import two_buffers

_LINES = 2 * WIDTH
_SIN_60 = math.sin(math.pi / 3)
_COS_72, _SIN_72 = math.cos(2 * math.pi / 5), math.sin(2 * math.pi / 5)
_COS_144, _SIN_144 = math.cos(4 * math.pi / 5), math.sin(4 * math.pi / 5)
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
def _radix_3(work: Array, i: int, gap: int, roots: Array, k: int) -> None:
    (ar, ai), (br, bi), (cr, ci) = _get(work, i), _get(work, i + gap), _get(work, i + 2 * gap)
    sr, si, dr, di = br + cr, bi + ci, _SIN_60 * (br - cr), _SIN_60 * (bi - ci)
    mr, mi = ar - 0.5 * sr, ai - 0.5 * si
    _put(work, i, ar + sr, ai + si)
    _put_turned(work, i + gap, mr + di, mi - dr, roots, k)
    _put_turned(work, i + 2 * gap, mr - di, mi + dr, roots, 2 * k)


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
def _radix_5(work: Array, i: int, gap: int, roots: Array, k: int) -> None:
    (ar, ai), (br, bi), (cr, ci) = _get(work, i), _get(work, i + gap), _get(work, i + 2 * gap)
    (dr, di), (er, ei) = _get(work, i + 3 * gap), _get(work, i + 4 * gap)
    s1r, s1i, d1r, d1i = br + er, bi + ei, br - er, bi - ei
    s2r, s2i, d2r, d2i = cr + dr, ci + di, cr - dr, ci - di
    m1r, m1i = ar + _COS_72 * s1r + _COS_144 * s2r, ai + _COS_72 * s1i + _COS_144 * s2i
    m2r, m2i = ar + _COS_144 * s1r + _COS_72 * s2r, ai + _COS_144 * s1i + _COS_72 * s2i
    n1r, n1i = _SIN_72 * d1r + _SIN_144 * d2r, _SIN_72 * d1i + _SIN_144 * d2i
    n2r, n2i = _SIN_144 * d1r - _SIN_72 * d2r, _SIN_144 * d1i - _SIN_72 * d2i
    _put(work, i, ar + s1r + s2r, ai + s1i + s2i)
    _put_turned(work, i + gap, m1r + n1i, m1i - n1r, roots, k)
    _put_turned(work, i + 2 * gap, m2r + n2i, m2i - n2r, roots, 2 * k)
    _put_turned(work, i + 3 * gap, m2r - n2i, m2i + n2r, roots, 3 * k)
    _put_turned(work, i + 4 * gap, m1r - n1i, m1i + n1r, roots, 4 * k)


@inlined
def _radix_any(work: Array, i: int, gap: int, roots: Array, k: int, radix: int) -> None:
    n = len(roots)
    for q in range(radix):
        real, imaginary = _get(work, i + q * gap)
        _put(work, n + q, real, imaginary)
    for q in range(radix):
        real = imaginary = zeros(work)
        for r in range(radix):
            root = q * r % radix * (n // radix)
            a, b = _get(work, n + r)
            real += a * roots[root, 0] + b * roots[root, 1]
            imaginary += b * roots[root, 0] - a * roots[root, 1]
        _put_turned(work, i + q * gap, real, imaginary, roots, q * k)


@inlined
def _complex_transform(work: Array, radices: Array, roots: Array) -> None:
    """Decimate in frequency, in place; the result is in digit-reversed order."""
    n = length = len(roots)
    for radix in radices:
        gap, turn = length // radix, n // length
        for first in range(0, n, length):
            for j in range(gap):
                if radix == 4:
                    _radix_4(work, first + j, gap, roots, j * turn)
                elif radix == 2:
                    _radix_2(work, first + j, gap, roots, j * turn)
                elif radix == 3:
                    _radix_3(work, first + j, gap, roots, j * turn)
                elif radix == 5:
                    _radix_5(work, first + j, gap, roots, j * turn)
                else:
                    _radix_any(work, first + j, gap, roots, j * turn, radix)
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
        _complex_transform(work, radices, roots)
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
    """Transform a 3D block along `axis`; the shapes tell how many coefficients are kept."""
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
