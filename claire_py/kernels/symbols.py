"""Isotropic operators on the Fourier coefficients of a vector field."""

from claire_py.geometry import Array
from claire_py.kernels import threads
from claire_py.kernels.backend import twinned
from claire_py.kernels.jit import inlined, kernel
from claire_py.kernels.lanes import WIDTH, Lanes, load, store


@inlined
def _cubic(terms: Array, row: int, x: Lanes) -> Lanes:
    return terms[row, 0] + x * (terms[row, 1] + x * (terms[row, 2] + x * terms[row, 3]))


@kernel
def spectral_operator(
    start: int,
    stop: int,
    source: Array,
    k0: Array,
    k1: Array,
    k2: Array,
    terms: Array,
    invert: bool,
    solenoidal: bool,
    add: bool,
    out: Array,
) -> None:
    _, n0, n1, n2 = source.shape
    size = n0 * n1 * n2
    for row in range(start, stop):
        a, b = k0[row // n1], k1[row % n1]
        for k in range(0, n2, WIDTH):
            at, count = row * n2 + k, n2 - k
            c = load(k2, k, count)
            square = c * c + (a * a + b * b)
            across, along = _cubic(terms, 0, square), _cubic(terms, 1, square)
            constant = square <= 0
            if invert:
                # A seminorm ignores translations; its inverse treats them as the longest wave.
                across += (across <= 0) * _cubic(terms, 0, constant)
                across, along = 1 / across, 1 / (along + constant)
            if solenoidal:
                along *= 0
            x, y = load(source, at, count), load(source, at + size, count)
            z = load(source, at + 2 * size, count)
            extra = (along - across) * ((a * x + b * y + c * z) / (square + constant))
            x, y, z = across * x + a * extra, across * y + b * extra, across * z + c * extra
            if add:
                x, y = x + load(out, at, count), y + load(out, at + size, count)
                z += load(out, at + 2 * size, count)
            store(out, at, count, x)
            store(out, at + size, count, y)
            store(out, at + 2 * size, count, z)


@twinned
def apply_symbol(
    source: Array,
    waves: list[Array],
    terms: Array,
    out: Array,
    *,
    invert: bool = False,
    solenoidal: bool = False,
    add: bool = False,
) -> Array:
    """Scale each coefficient's parts across and along k by two cubics in |k|², the rows of `terms`.

    With `solenoidal`, the part along k is dropped.
    """
    threads.share(
        spectral_operator,
        source.shape[1] * source.shape[2],
        source.size // 2,
        source,
        *waves,
        terms.astype(source.dtype),
        invert,
        solenoidal,
        add,
        out,
    )
    return out
