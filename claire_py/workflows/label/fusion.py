"""Fuses atlases' labels, in which each atlas counts as far as it looks like the target there.

An atlas also votes with its next voxels along each axis, which makes up for a small misalignment.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from claire_py import boxes
from claire_py.geometry import Array, Box, Shape, box_shape

_SURROUNDINGS, _PATCH, _PATCH_REACH = 9, 0.7, 2  # Voxels: a box's side, a Gaussian's width and end.
_MARGIN = _SURROUNDINGS // 2 + _PATCH_REACH + 1
_FLAT = 0.04  # Of the image's range. Less contrast is not magnified.
_ALIKE, _STEEPNESS = 0.01, 1.5
_SIDES = {2: 320, 3: 48}  # Of the parts whose votes are held at once.

BoxReader = Callable[[Box], Array]


class CarriedAtlas(NamedTuple):
    """On the target's grid. image: from 0 to about 1, and NaN where the atlas does not reach."""

    image: BoxReader
    labels: BoxReader


def _standardised(image: Array) -> Array:
    """Scanners differ in brightness and contrast, and from place to place."""
    known = np.isfinite(image)
    values = np.where(known, image, np.float32(0))
    mean, square = (ndimage.uniform_filter(one, _SURROUNDINGS) for one in (values, values**2))
    if not known.all():
        share = ndimage.uniform_filter(known.astype(np.float32), _SURROUNDINGS).clip(1e-3)
        mean, square = mean / share, square / share
    return known * (values - mean) / np.sqrt((square - mean**2).clip(0) + np.float32(_FLAT**2))


def _shifted(array: Array, step: Shape) -> Array:
    """At the image's faces, the edge repeats."""
    for axis in np.flatnonzero(step):
        places = (np.arange(array.shape[axis]) + step[axis]).clip(0, array.shape[axis] - 1)
        array = array.take(places, axis)
    return array


def _fused_part(
    target: BoxReader, atlases: Sequence[CarriedAtlas], box: Box, shape: Shape
) -> Array:
    wider = boxes.grown(box, _MARGIN, shape)
    inner, labels = boxes.within(box, wider), [atlas.labels(wider) for atlas in atlases]
    kinds = np.unique(np.concatenate([np.unique(one) for one in labels]))
    if len(kinds) == 1:
        return np.full(box_shape(box), kinds[0])
    axes = [axis for axis, n in enumerate(shape) if n > 1]
    steps = [(0, 0, 0), *(tuple(way * np.eye(3, dtype=int)[a]) for a in axes for way in (-1, 1))]
    here, voxels = _standardised(target(wider)), np.arange(boxes.size(box))
    votes = np.zeros((len(voxels), len(kinds)), np.float32)
    for atlas, own in zip(atlases, labels, strict=True):
        image, numbers = atlas.image(wider), np.searchsorted(kinds, own)
        there, reaches = _standardised(image), np.isfinite(image[inner])
        for step in steps:
            squares = (here - _shifted(there, step)) ** 2
            unlike = ndimage.gaussian_filter(squares, _PATCH, radius=_PATCH_REACH, axes=axes)[inner]
            weights = reaches * (unlike + np.float32(_ALIKE)) ** np.float32(-_STEEPNESS)
            votes[voxels, _shifted(numbers, step)[inner].ravel()] += weights.ravel()
    return np.where(votes.any(1), kinds[votes.argmax(1)], 0).reshape(box_shape(box))


def fused(
    target: BoxReader, atlases: Sequence[CarriedAtlas], box: Box, shape: Shape, dtype: np.dtype
) -> Array:
    """Return the labels of a box of the target, which has that shape; 0 beyond all atlases."""
    out = np.empty(box_shape(box), dtype)
    for part in boxes.cut(box, (_SIDES[sum(n > 1 for n in shape)],) * 3):
        out[boxes.within(part, box)] = _fused_part(target, atlases, part, shape)
    return out
