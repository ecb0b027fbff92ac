"""Correlation within boxes of five voxels, and its derivatives."""

import math

from claire_py.geometry import Array, Shape
from claire_py.kernels.correlation import voxel_share
from claire_py.kernels.cuda.gpu import current
from claire_py.kernels.cuda.launching import THREADS, Kernel

_MOMENTS = Kernel("correlation", "local_moments")
_DERIVATIVES = Kernel("correlation", "local_derivatives")
_MISMATCH = Kernel("correlation", "mismatch")
_LONGEST_RUN = 16


def _runs(shape: Shape) -> tuple[int, Shape]:
    """Return the planes of a run, and the shape of the runs. Long ones repeat less, if all work."""
    run = max(1, min(_LONGEST_RUN, math.prod(shape) // (THREADS * current().sum_blocks)))
    return run, (-(-shape[0] // run), *shape[1:])


def moments_of(
    images: Array,
    shape: Shape,
    weighing: tuple[Array, Array] | None,
    floor: float,
    robustness: float,
) -> Array:
    out, (run, runs) = current().empty((5, *images.shape[1:]), images.dtype), _runs(shape)
    terms = voxel_share(images), floor, robustness
    _MOMENTS.over(runs, shape, run, images, *weighing or (None, None), terms, out)
    return out


def derivatives_of(
    images: Array, shape: Shape, weights: Array | None, moments: Array
) -> tuple[Array, Array]:
    gradients, curvatures = (current().empty((2, *shape), images.dtype) for _ in range(2))
    run, runs = _runs(shape)
    _DERIVATIVES.over(
        runs, run, images, weights, moments, voxel_share(images), gradients, curvatures
    )
    return gradients, curvatures


def mismatch(rho: Array, shape: Shape, weights: Array | None, robustness: float) -> float:
    sides = zip(rho.shape, shape, strict=True)
    rho = rho[tuple(slice((room - n) // 2, (room + n) // 2) for room, n in sides)]
    return float(_MISMATCH.sums(1, rho.size, rho, weights, robustness))
