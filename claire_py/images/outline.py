"""Finds the outline around all that an image shows, beyond which it is blank.

An outline may be anatomy, as a brain's is, or the end of the view: an aperture, a cut, or the
zeros around a scan. One image cannot tell which.
"""

import numpy as np

from claire_py.fields.smoothing import box_share, grown
from claire_py.geometry import Array, Grid, move_points
from claire_py.images.fingerprints import SAMPLE

CONTRAST = 0.04
"""Of the range. What differs less from the background is taken for its noise."""

_LITTER, _EDGE = 0.04, 0.015  # Of the content's extent.
_LEAST_BLANK_RIM = 0.2  # Of the rim. With less of one shade, there is no surround.
_LEAST_SOLID = 0.5  # Of what the outline spans.
_MOST_SURROUNDS = 2  # An aperture's black, say, within the white that a rotation filled in.
_SPARSE, _MOST_LITTER = 0.35, 0.2  # Litter fills less of its surroundings, and is less of all.
_RANGE, _AT_AN_END = (0.5, 99.5), 0.1  # Percentiles; and how near one a surround's shade lies.
_SHORTEST_HALVED = 64  # Voxels.
_THICKEST_RIM = 6  # The rim takes at most one part in so many from each side of a thin shape.


def _spanned(region: Array, axes: list[int]) -> Array:
    """Add what lies between two parts of the region along an axis, which fills holes and bays."""
    for axis in 2 * axes:
        n = region.shape[axis]
        places = np.arange(n).reshape([-1 if a == axis else 1 for a in range(3)])
        first = np.where(region.any(axis, keepdims=True), region.argmax(axis, keepdims=True), n)
        last = n - 1 - np.flip(region, axis).argmax(axis, keepdims=True)
        region = (places >= first) & (places <= last)
    return region


def _rim(region: Array, axes: list[int]) -> Array:
    core = np.zeros_like(region)
    inner = tuple(slice(1, -1) if axis in axes else slice(None) for axis in range(3))
    core[inner] = ~grown(~region, 1)[inner]
    return region & ~core


def extent(region: Array) -> tuple[Array, Array]:
    """Return the first and the end indices of the box around a region that is not empty."""
    spans = [np.flatnonzero(region.any(others)) for others in ((1, 2), (0, 2), (0, 1))]
    return np.array([s[0] for s in spans]), np.array([s[-1] + 1 for s in spans])


def row_ends(region: Array, grid: Grid) -> Array:
    """Return the first and last voxel of each row in the world, which span the same hull as all."""
    i, j = np.nonzero(region.any(2))
    first, last = region.argmax(2)[i, j], region.shape[2] - 1 - region[..., ::-1].argmax(2)[i, j]
    return move_points(grid.affine, np.r_[np.c_[i, j, first], np.c_[i, j, last]])


def _without_litter(shown: Array) -> Array:
    """Drop specks, lettering and frame lines, which would widen the outline."""
    first, end = extent(shown)
    reach = _LITTER * (end - first)
    kept = shown & grown(box_share(shown, reach) > _SPARSE, reach)
    return kept if kept.sum() > (1 - _MOST_LITTER) * shown.sum() else shown


def _peeled(image: Array, region: Array, axes: list[int]) -> Array | None:
    """Return the region less a surround of the darkest or the brightest shade, if it has one."""
    rim = image[_rim(region, axes)]
    if not len(rim):
        return None
    low, high = np.percentile(image[region][:: 1 + region.size // 50_000], _RANGE)
    ends = [rim[rim < low + _AT_AN_END * (high - low)], rim[rim > high - _AT_AN_END * (high - low)]]
    shades = [np.median(end) for end in ends if len(end)]
    shares = [np.mean(np.abs(rim - shade) < CONTRAST / 2) for shade in shades]
    if max(shares, default=0) < _LEAST_BLANK_RIM:
        return None
    shown = region & (np.abs(image - shades[np.argmax(shares)]) > CONTRAST)
    if not shown.any():
        return None
    spanned = _spanned(_without_litter(shown), axes) & region
    # Scattered spots have no outline: the dark between them is part of the picture.
    return spanned if shown.sum() > _LEAST_SOLID * spanned.sum() > 0 else None


def within_outline(image: Array, grid: Grid) -> tuple[Array, Array]:
    """Return which voxels lie within the outline, and which lie clear of its blur and glare.

    The image is scaled to about 0 to 1.
    """
    steps = np.where((np.array(image.shape) >= _SHORTEST_HALVED) & (image.size > SAMPLE), 2, 1)
    sample = image[:: steps[0], :: steps[1], :: steps[2]]
    region = np.ones(sample.shape, bool)
    for _ in range(_MOST_SURROUNDS):
        if (peeled := _peeled(sample, region, grid.axes)) is None:
            break
        region = peeled
    first, end = extent(region)
    reach = np.minimum(np.maximum(1, _EDGE * (end - first)), (end - first) // _THICKEST_RIM)
    both = np.array([region, ~grown(~region, reach)])
    for axis in np.flatnonzero(steps > 1):  # A voxel between two samples is inside if both are.
        before, odd = np.divmod(np.arange(image.shape[axis]), 2)
        both = both.take(before, 1 + axis) & both.take(
            np.minimum(before + odd, before[-1]), 1 + axis
        )
    return both[0], both[1]
