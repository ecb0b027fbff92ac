"""The sums over cells."""

import numpy as np

from claire_py.geometry import Array, Shape
from claire_py.kernels.cells import TERMS, cells_in
from claire_py.kernels.cuda.gpu import current
from claire_py.kernels.cuda.launching import Kernel

_SUMS = Kernel("cells", "cell_sums")


def cell_sums(predicted: Array, image: Array, weight: Array, cell: Shape) -> Array:
    out = current().empty((TERMS, *cells_in(image.shape, cell)), np.float32)
    _SUMS.over(out.shape, predicted, image, weight, cell, out)
    return out
