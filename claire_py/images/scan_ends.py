"""Masks where a scan ends: at a cut or an aperture, at its faces, or at the zeros around it.

An edge there belongs to the field of view and not to the anatomy, and would bias any fit.
"""

import numpy as np

from claire_py.fields.filters import convolution
from claire_py.fields.pyramid import PyramidLevel
from claire_py.fields.volume import Volume
from claire_py.images.blanks import AIR, borders_on_air
from claire_py.images.fingerprints import SAMPLE
from claire_py.images.prepared import PreparedImage
from claire_py.maps.mapping import regrid

_BORDER = 3  # Voxels of the level, which splines and differences reach across.
_SHORTEST_TRIMMED = 48  # Voxels. A shorter axis cannot spare its ends.
_LEAST_KEPT = 0.7  # Of the anatomy.


def _has_filler(prepared: PreparedImage) -> bool:
    """Filler borders mostly on the scan's own air. The zeros around a stripped brain do not."""
    sample = prepared.image.thinned(SAMPLE)
    beside = _near(_flat(sample, prepared.zero), [3, 3, 3]).local > 0
    border = sample.local[beside & (sample.local != prepared.zero)]
    return bool(len(border) and prepared.zero < AIR and borders_on_air(border))


def _near(marks: Volume, reach: list[int]) -> Volume:
    sides = zip(marks.grid.shape, reach, strict=True)
    sums = marks.filtered([convolution(n, np.ones(2 * r + 1), "clamp") for n, r in sides])
    return sums.holding((sums.local > 0).astype(np.float32))


def _flat(image: Volume, zero: float) -> Volume:
    """Mark the voxels that are zero, as all their neighbours are."""
    lit = _near(image.holding((image.local != zero).astype(np.float32)), [1, 1, 1])
    return lit.holding(1 - lit.local)


def within_scan(level: PyramidLevel, prepared: PreparedImage) -> PyramidLevel:
    """Return a level of the image's pyramid, with the ends of the scan masked."""
    image, filled = prepared.image, _has_filler(prepared)
    if not filled and not prepared.cut_off:
        return level
    before = np.ones_like(level.image.local) if level.mask is None else level.mask.local
    inner = tuple(
        slice(_BORDER, -_BORDER) if n >= _SHORTEST_TRIMMED else slice(None) for n in before.shape
    )
    kept = np.zeros_like(before)
    kept[inner] = before[inner]
    if filled:
        reach = 1 + np.rint(_BORDER * level.grid.spacing / image.grid.spacing).astype(int)
        spoiled = _near(_flat(image, prepared.zero), reach.tolist())
        kept *= 1 - regrid(spoiled, level.grid, order=0).replicated().local
    # Zeros may be scattered through the anatomy, or surround a thin specimen.
    anatomy = level.image.local > AIR
    if kept[anatomy].sum() <= _LEAST_KEPT * before[anatomy].sum():
        return level
    return PyramidLevel(level.image, level.image.holding(kept))
