"""How well two images on one grid agree, by measures that need no common contrast."""

from typing import NamedTuple

import numpy as np

from claire_py.fields.filters import blurred
from claire_py.fields.volume import Volume
from claire_py.geometry import Array

_BINS = 12  # Few, since the images are small and only roughly aligned.
_SMOOTHING = 0.7  # Voxels, so that noise makes no edges.
_WEAK_EDGE = 0.3  # Of the mean squared gradient. Weaker edges count for less.


class Agreement(NamedTuple):
    """edges: 0 if the images' edges cross at random, 1 if they are parallel.
    polarity: 1 if parallel edges are bright on the same side, −1 if on opposite sides.
    squared_difference: after each image is standardised.
    """

    edges: float
    polarity: float
    squared_difference: float


def _normals(image: Volume) -> Array:
    grid = image.grid
    smooth = blurred(image, _SMOOTHING * grid.finest_spacing).local
    slopes = np.array([np.gradient(smooth, grid.spacing[axis], axis=axis) for axis in grid.axes])
    squares = (slopes**2).sum(0)
    return slopes / np.sqrt(squares + _WEAK_EDGE * squares.mean() + 1e-30)


def agreement(a: Volume, b: Volume, weights: Array | float = 1.0) -> Agreement:
    """Both images are small, and whole on this rank."""
    m, n, chance = _normals(a), _normals(b), 1 / len(a.grid.axes)
    cosines = (m * n).sum(0)
    parallel = float((weights * cosines**2).sum()) + 1e-30
    strength = float((weights * (m**2).sum(0) * (n**2).sum(0)).sum()) + 1e-30 / chance
    x, y = ((v.local - v.local.mean()) / (v.local.std() or 1) for v in (a, b))
    return Agreement(
        (parallel / strength - chance) / (1 - chance),
        float((weights * cosines * np.abs(cosines)).sum()) / parallel,
        float(((x - y) ** 2).mean()),
    )


def shared_information(a: Array, b: Array) -> float:
    """Return the mutual information of two small images, over the first one's entropy."""
    joint = np.histogram2d(a.ravel(), b.ravel(), _BINS)[0] / a.size
    first, second, both = (
        -float(p[p > 0] @ np.log(p[p > 0])) for p in (joint.sum(1), joint.sum(0), joint)
    )
    return (first + second - both) / (first or 1)
