"""Gaussian blur of a distributed image."""

import numpy as np

from claire_py.parallel.volume import Volume
from claire_py.spectral.taps import resampling


def blurred(image: Volume, sigma: float) -> Volume:
    """sigma: in the world's unit."""
    sides = zip(image.grid.shape, image.grid.spacing, strict=True)
    return image.filtered([resampling(n, np.arange(n), sigma / h, "mirror") for n, h in sides])
