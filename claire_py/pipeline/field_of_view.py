"""Masks where a scan ends: at its faces, or at the zeros that an earlier resampling put around it.

An edge there belongs to the field of view and not to the anatomy, and would bias a linear fit.
"""

import numpy as np

from claire_py.parallel.volume import Volume
from claire_py.pipeline.subject import Subject
from claire_py.spectral.pyramid import Level
from claire_py.spectral.taps import convolution
from claire_py.transport.mapping import regrid

_SAMPLE = 400_000
_AIR = 0.1
_BORDER = 3  # Voxels of the level, which splines and differences reach across.
_SHORTEST_TRIMMED = 48


def _has_filler(subject: Subject) -> bool:
    """Filler borders mostly on the scan's own air. The zeros around a stripped brain do not."""
    sample = subject.image.thinned(_SAMPLE)
    beside = _near(_flat(sample, subject.zero), [3, 3, 3]).block > 0
    border = sample.block[beside & (sample.block != subject.zero)]
    return bool(len(border) and subject.zero < _AIR and np.mean(border < _AIR) > 0.6)


def _near(marks: Volume, reach: list[int]) -> Volume:
    sides = zip(marks.grid.shape, reach, strict=True)
    sums = marks.filtered([convolution(n, np.ones(2 * r + 1), "clamp") for n, r in sides])
    return sums.holding((sums.block > 0).astype(np.float32))


def _flat(image: Volume, zero: float) -> Volume:
    """Mark the voxels that are zero, as all their neighbours are."""
    lit = _near(image.holding((image.block != zero).astype(np.float32)), [1, 1, 1])
    return lit.holding(1 - lit.block)


def within_scan(level: Level, subject: Subject) -> Level:
    """Return a level of the subject's pyramid, with the ends of the scan masked."""
    image, filled = subject.image, _has_filler(subject)
    if not filled and not subject.cut_off:
        return level
    before = np.ones_like(level.image.block) if level.mask is None else level.mask.block
    inner = tuple(
        slice(_BORDER, -_BORDER) if n >= _SHORTEST_TRIMMED else slice(None) for n in before.shape
    )
    kept = np.zeros_like(before)
    kept[inner] = before[inner]
    if filled:
        reach = 1 + np.rint(_BORDER * level.grid.spacing / image.grid.spacing).astype(int)
        spoiled = _near(_flat(image, subject.zero), reach.tolist())
        kept *= 1 - regrid(spoiled, level.grid, order=0).replicated().block
    # Zeros may be scattered through the anatomy, or surround a thin specimen.
    anatomy = level.image.block > _AIR
    if kept[anatomy].sum() <= 0.7 * before[anatomy].sum():
        return level
    return Level(level.image, level.image.holding(kept))
