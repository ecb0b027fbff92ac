"""Gaussian and box means of arrays that are whole on this rank."""

import functools
import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from claire_py.geometry import Array
from claire_py.kernels.filters import Taps, filter_along

_REACH = 2.5  # Standard deviations, which hold 99% of a Gaussian.
_NARROWEST = 0.3  # Samples. A narrower one gives its neighbours no weight.


@functools.lru_cache(maxsize=256)
def _bell(n: int, sigma: float, step: int) -> Taps:
    reach = min(math.ceil(_REACH * sigma), n - 1)
    indices = np.arange(0, n, step)[:, None] + np.arange(-reach, reach + 1)
    weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2) * (
        (indices >= 0) & (indices < n)
    )
    return Taps(indices.clip(0, n - 1), weights / weights.sum(1, keepdims=True))


def gaussian(array: Array, sigmas: ArrayLike, steps: ArrayLike = 1) -> Array:
    """Smooth the last three axes, by `sigmas` samples, and keep every `steps`-th sample."""
    sides = zip(
        array.shape[-3:], np.broadcast_to(sigmas, 3), np.broadcast_to(steps, 3), strict=True
    )
    for axis, (n, sigma, step) in enumerate(sides, -3):
        if n > 1 and sigma > _NARROWEST:
            array = filter_along(array, axis, _bell(n, float(sigma), int(step)))
    return array


def windows(channels: Array, sides: Array) -> Array:
    """Return a view of each channel's boxes, indexed by channel, first sample, and sample."""
    return sliding_window_view(channels, (1, *sides))[:, :, :, :, 0]


def box_sums(array: Array, sides: ArrayLike) -> Array:
    """Return the sum over the box of these sides that starts at each sample where one fits."""
    for axis, (n, side) in enumerate(zip(array.shape[-3:], np.asarray(sides), strict=True), -3):
        if side > 1:
            indices = np.arange(n - side + 1)[:, None] + np.arange(side)
            array = filter_along(array, axis, Taps(indices, np.ones(indices.shape)))
    return array


def box_share(region: Array, reach: ArrayLike) -> Array:
    """Return how much of a box of ± `reach` around each sample a region fills."""
    reach = np.rint(np.broadcast_to(reach, 3)).astype(int) * (np.array(region.shape) > 1)
    padded = np.pad(region, [(r, r) for r in reach]).astype(np.float32)
    return box_sums(padded, 2 * reach + 1) / np.float32((2 * reach + 1).prod())


def grown(region: Array, reach: ArrayLike) -> Array:
    """Return the samples within a box of ± `reach` of a region."""
    return box_share(region, reach) > 0


def extended(image: Array, known: Array) -> Array:
    """Return the image continued smoothly from where it is known, by ever coarser means."""

    def spread(both: Array) -> Array:
        if max(both.shape[1:]) <= 2:
            return np.full(both.shape[1:], both[0].sum() / (both[1].sum() + 1e-30), np.float32)
        coarse = spread(gaussian(both, 1.0, 2))
        coarse = coarse[np.ix_(*(np.arange(n) // 2 for n in both.shape[1:]))]
        sure = np.minimum(1, 4 * both[1])
        return sure * both[0] / (both[1] + 1e-30) + (1 - sure) * gaussian(coarse, 1.0)

    return spread(np.array([image * known, known], np.float32))
