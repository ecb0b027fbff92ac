"""The squared strain of a vector field, and its force."""

import numpy as np
from numpy.typing import ArrayLike

from claire_py.geometry import Array
from claire_py.kernels.cuda.launching import Kernel

_MEASURE, _SOFTEN = Kernel("strain", "squared_strain"), Kernel("strain", "softening")
_SUMS, _FORCE = Kernel("strain", "strain_sums"), Kernel("strain", "elastic_force")


def measure(field: Array, terms: Array, out: Array) -> Array:
    _MEASURE.over(out.shape, field, terms, out)
    return out


def soften(squares: Array, accumulated: Array | None, law: Array, out: Array) -> ArrayLike:
    return _SOFTEN.sums(2, squares.size, squares, accumulated, law, out)


def sums_of(squares: Array) -> Array:
    return np.asarray(_SUMS.sums(2, squares.size, squares))


def strain_force(field: Array, stiffness: Array, terms: Array, out: Array) -> None:
    _FORCE.over(out.shape, field, stiffness, terms, out)
