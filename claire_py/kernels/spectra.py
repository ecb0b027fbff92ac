"""Between a complex spectrum and coefficients whose even and odd planes are its two parts."""

from claire_py.geometry import Array
from claire_py.kernels import threads
from claire_py.kernels.jit import kernel


@kernel
def spectrum_rows(
    start: int,
    stop: int,
    pairs: Array,
    parts: Array,
    shape: tuple[int, int],
    weights: tuple[Array, Array, Array],
    inverse: bool,
    turned: bool,
) -> None:
    (n1, n2), (w0, w1, w2) = shape, weights
    for row in range(start, stop):
        i, j = row // n1, row % n1
        line, weight = pairs[2 * row * n2 : 2 * (row + 1) * n2], w0[i] * w1[j]
        first, second = ((2 * i + turned) * n1 + j) * n2, ((2 * i + 1 - turned) * n1 + j) * n2
        real, imaginary = parts[first : first + n2], parts[second : second + n2]
        other = -weight if turned else weight
        if inverse:
            for k in range(n2):
                line[2 * k] = real[k] * (weight * w2[k])
                line[2 * k + 1] = imaginary[k] * (other * w2[k])
        else:
            for k in range(n2):
                real[k] = line[2 * k] * (weight * w2[k])
                imaginary[k] = line[2 * k + 1] * (other * w2[k])


def convert(
    spectrum: Array, coefficients: Array, weights: list[Array], inverse: bool, turned: bool
) -> None:
    """Fill the coefficients, or if `inverse` the spectrum. Both are contiguous.

    weights: a factor along each axis. turned: the coefficients are those of i times the spectrum.
    """
    (n0, n1, n2), pairs = spectrum.shape, spectrum.view(coefficients.dtype)
    arrays = pairs.reshape(-1, copy=False), coefficients.reshape(-1, copy=False)
    arguments = (*arrays, (n1, n2), tuple(weights), inverse, turned)
    threads.share(spectrum_rows, n0 * n1, spectrum.size, *arguments)
