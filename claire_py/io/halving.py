"""The next level of a pyramid that is written for viewers."""

from collections.abc import Iterable

import numpy as np

from claire_py.geometry import Array


def halved(chunk: Array, axes: Iterable[int], labels: bool) -> Array:
    """Labels are picked, and all else is averaged."""
    dtype = chunk.dtype
    if not labels:
        chunk = chunk.astype(np.result_type(dtype, np.float32), copy=False)
    for axis in axes:
        rows = np.moveaxis(chunk, axis, 0)
        means, odd = rows[::2].copy("K"), rows[1::2]
        even = means[: len(odd)]
        if not labels:  # These two ignore NaN.
            even[...] = 0.5 * np.fmin(even, odd) + 0.5 * np.fmax(even, odd)
        chunk = np.moveaxis(means, 0, axis)
    return chunk if chunk.dtype == dtype else np.rint(chunk).astype(dtype)
