"""Finds stripes that only one image has: a light sheet's shadows, or an ion beam's curtains."""

from collections.abc import Sequence

import numpy as np

from claire_py.fields.smoothing import gaussian
from claire_py.geometry import Array
from claire_py.images.comparison import Comparison, smoothed
from claire_py.images.prepared import PreparedImage
from claire_py.kernels.arrays import stacked, total
from claire_py.maps.mapping import Mapping
from claire_py.runtime.world import ALONE

_DETAIL = 2.0  # Voxels. Anything broader is shading, which correlation does not follow.
_STRETCHES = 8  # Of each side. Little anatomy keeps so straight for so long.


def stripes_of(copies: Sequence[PreparedImage], matrix: Array) -> float:
    """Return the share of its detail that is stripes, for the image that has more.

    They are compared under the linear map, since a deformation would copy them into the other.
    """
    sides = (copies, matrix), (copies[::-1], np.linalg.inv(matrix))
    return max(_share_of_stripes(here, there, way) for (here, there), way in sides)


def _share_of_stripes(here: PreparedImage, there: PreparedImage, matrix: Array) -> float:
    grid = here.grid
    warp = Mapping(ALONE, grid, matrix, backend=here.image.backend).warp(grid)
    compared = Comparison(here, there, warp, matrix)
    images = stacked([compared.own, compared.seen])
    details = (images - smoothed(images, grid, _DETAIL)) * compared.shares
    energies = [total(one * one) + 1e-9 for one in details]
    layers, most = stacked([*details, compared.shares]), 0.0
    for axis in grid.axes:
        steps = np.ones(3, int)
        steps[axis] = max(1, grid.shape[axis] // _STRETCHES)
        a, b, shown = gaussian(layers, steps * (steps > 1), steps)
        own, other, both = (total(x / (shown + 1e-3)) for x in (a * a, b * b, a * b))
        excess = grid.size / shown.size * (own / energies[0] - other / energies[1])
        # A spinal cord runs along an axis too, but in both images.
        most = max(most, excess * (1 - both**2 / (own * other + 1e-18)))
    return most
