"""Joint histograms of two images with cubic B-spline Parzen windows.

An intensity in [0, 1] lies at bin 1 + (bins − 3) · intensity, so its window fits in the table.
"""

import numpy as np

from claire_py.geometry import Array
from claire_py.kernels import threads
from claire_py.kernels.backend import twinned
from claire_py.kernels.jit import kernel
from claire_py.kernels.orders import Sums
from claire_py.kernels.voxels import parzen_window


@kernel
def histogram(start: int, stop: int, a: Array, b: Array, weights: Array, table: Sums) -> None:
    for i in range(start, stop):
        weight = weights[i] if weights.size else 1.0
        if weight:
            row, wa, _ = parzen_window(a[i], len(table))
            column, wb, _ = parzen_window(b[i], len(table))
            for p in range(4):
                for q in range(4):
                    table[row + p, column + q] += weight * wa[p] * wb[q]


@kernel
def table_slope(
    start: int, stop: int, a: Array, b: Array, weights: Array, table: Array, out: Array
) -> None:
    for i in range(start, stop):
        slope = 0.0
        weight = weights[i] if weights.size else 1.0
        if weight:
            row, _, da = parzen_window(a[i], len(table))
            column, wb, _ = parzen_window(b[i], len(table))
            for p in range(4):
                for q in range(4):
                    slope += table[row + p, column + q] * da[p] * wb[q]
        out[i] = weight * slope


def _flat(a: Array, b: Array, weights: Array | None) -> list[Array]:
    return [a.ravel(), b.ravel(), np.empty(0, a.dtype) if weights is None else weights.ravel()]


@twinned
def joint_histogram(a: Array, b: Array, weights: Array | None, bins: int) -> Array:
    return threads.summed(histogram, a.size, 8 * a.size, (bins, bins), *_flat(a, b, weights))


@twinned
def slope_along_first(a: Array, b: Array, weights: Array | None, table: Array) -> Array:
    """Return the derivative of Σ table · joint_histogram with respect to each voxel of `a`."""
    out = np.empty(a.shape, a.dtype)
    arguments = (*_flat(a, b, weights), np.ascontiguousarray(table), out.reshape(-1))
    threads.share(table_slope, a.size, a.size, *arguments)
    return out


@twinned
def by_level(image: Array, values: Array) -> Array:
    """Return, for each voxel, a value between those of the bins around its intensity."""
    levels, out = (np.arange(len(values)) - 1) / (len(values) - 3), np.empty_like(image, order="C")
    threads.piecewise(lambda x, out: np.copyto(out, np.interp(x, levels, values)), image, out)
    return out


def log_ratios(joint: Array) -> Array:
    """Return log p(i, j) / (p(i) p(j)) for a table that sums to 1, and 0 in empty bins."""
    independent = np.outer(joint.sum(1), joint.sum(0))
    filled = joint > 1e-14
    return np.log(np.divide(joint, independent, out=np.ones_like(joint), where=filled))
