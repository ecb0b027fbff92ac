"""Isotropic operators on the Fourier coefficients of a vector field."""

import numpy as np

from claire_py.geometry import Array
from claire_py.kernels.cuda.gpu import current
from claire_py.kernels.cuda.launching import Kernel

_OPERATOR = Kernel("fourier", "spectral_operator")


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
    numbers = current().table(np.concatenate(waves))
    _OPERATOR.over(out.shape, source, numbers, terms, invert, solenoidal, add, out)
    return out
