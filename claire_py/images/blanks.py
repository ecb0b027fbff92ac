"""Tells a blank that is background from one where a measurement is missing."""

import numpy as np

from claire_py.fields.smoothing import grown
from claire_py.fields.volume import Volume
from claire_py.geometry import Array
from claire_py.images.fingerprints import SAMPLE
from claire_py.images.intensities import window_of
from claire_py.kernels.filters import Taps
from claire_py.maps.mapping import regrid

_SURROUNDED = 0.9  # Share of the faces.
_LEAST_CUT, _TAPER = 0.05, 3  # Of the largest plane; and planes.
AIR = 0.1  # Of the range. Darker voxels are air.
_MOSTLY = 0.6
_COHERENT = 0.3


def has_structure(volume: Volume) -> bool:
    """Tell whether neighbours are alike, which in noise they are not."""
    steps = [np.mean(np.diff(volume.local, axis=a) ** 2, dtype=float) for a in volume.grid.axes]
    return bool(min(steps) < 2 * (1 - _COHERENT) * volume.local.var(dtype=float))


def with_zeros_around(raw: Volume, sample: Array) -> Volume:
    """Some tools put NaN around a stripped specimen, where others put zeros. Its outline counts.

    NaN stays missing in a hole, and around a scan that has a background of its own.
    sample: as `thinned` gives it.
    """
    missing, axes = np.isnan(sample), raw.grid.axes
    faces = np.concatenate([missing.take([0, -1], axis).ravel() for axis in axes])
    if faces.mean() < _SURROUNDED or missing.all():
        return raw
    from scipy import ndimage

    low, top = window_of(sample)[:2]
    rim = sample[grown(missing, 1) & ~missing]
    if not top > low or low < 0 or borders_on_air(rim / top):
        return raw
    filled = ndimage.binary_fill_holes(~missing.squeeze()).reshape(missing.shape)
    holes = filled & grown(~grown(~(filled & missing), 1), 2)  # Clefts and specks are no holes.
    around = np.isnan(raw.local)
    if holes.any():
        small = Volume.share_of(raw.thinned(SAMPLE).grid, raw.world, holes.astype(np.float32))
        around &= regrid(small, raw.grid, order=0).local == 0
    return raw.holding(np.where(around, np.float32(0), raw.local))


def _cut_planes(areas: Array) -> Array:
    """Mark the empty planes that follow on a full one. A specimen's own end tapers."""
    cut = np.zeros(len(areas), bool)
    for view, marks in ((areas, cut), (areas[::-1], cut[::-1])):
        abrupt = False
        for i, area in enumerate(view):
            if area:
                abrupt = area > max(_LEAST_CUT * areas.max(), view[max(0, i - _TAPER)] / 2)
            marks[i] |= abrupt and not area
    return cut


def zeroed_slices(raw: Volume) -> tuple[list[Taps | None], Volume] | None:
    """Find slices that were set to zero through the specimen, if there are any.

    Return the filters that put the nearest good slice in their place, and a mask without them.
    """
    lit, taps, mask = np.abs(raw.local) > 0, list[Taps | None](), np.ones_like(raw.local)
    for axis, (n, side) in enumerate(zip(raw.grid.shape, raw.layout.box, strict=True)):
        areas = np.zeros(n)
        areas[side] = lit.sum(tuple(a for a in range(3) if a != axis))
        cut = _cut_planes(raw.world.sum(areas))
        good = np.flatnonzero(~cut)
        nearest = good[np.abs(good - np.arange(n)[:, None]).argmin(1)] if cut.any() else None
        taps.append(None if nearest is None else Taps(nearest[:, None], np.ones((n, 1))))
        np.moveaxis(mask, axis, 0)[cut[side]] = 0
    return (taps, raw.holding(mask)) if any(one is not None for one in taps) else None


def borders_on_air(border: Array) -> bool:
    """Tell whether the voxels next to a blank, scaled from 0 to 1, are mostly dark."""
    return bool(np.mean(border < AIR) > _MOSTLY)
