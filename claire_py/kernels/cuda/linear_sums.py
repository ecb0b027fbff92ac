"""The sums over the fixed image for the linear measures."""

import numpy as np

from claire_py.geometry import Array, Shape
from claire_py.kernels.cuda.gpu import current
from claire_py.kernels.cuda.histogram import counted, unit_for
from claire_py.kernels.cuda.launching import Kernel
from claire_py.kernels.linear_sums import PRODUCTS, MaskedImages

_PRODUCTS = Kernel("linear_sums", "intensity_products"), Kernel("linear_sums", "edge_products")
_HISTOGRAM, _RESAMPLE = Kernel("linear_sums", "joint_histogram"), Kernel("linear_sums", "resample")
_THREADS = 128  # Each needs most of the registers that it can have.
_STEEPEST = 16  # Far more than an image that is scaled to about 1 changes in a voxel.


def gauss_newton_sums(
    images: MaskedImages, numbers: Array, shape: Shape, rows: range, edges: bool
) -> Array:
    first, end = rows.start * shape[2], rows.stop * shape[2]
    arguments = ((*images, numbers), shape, first, end)
    return np.asarray(_PRODUCTS[edges].sums(PRODUCTS, end - first, *arguments, threads=_THREADS))


def histogram(images: MaskedImages, numbers: Array, shape: Shape, rows: range, bins: int) -> Array:
    first, end = rows.start * shape[2], rows.stop * shape[2]
    units = unit_for((end - first) * bins * max(shape) * _STEEPEST), unit_for(end - first)

    def count(copies: int, tables: Array) -> None:
        pair = (*images, numbers)
        _HISTOGRAM.along(end - first, pair, shape, first, end, bins, copies, units, tables)

    return counted((bins, bins, 13), end - first, count) / np.repeat(units, (12, 1))


def resample(images: MaskedImages, numbers: Array, shape: Shape) -> Array:
    _RESAMPLE.over(shape, (*images, numbers), out := current().empty((2, *shape), np.float32))
    return out
