"""Masks where a scan ends: at a cut or an aperture, at its faces, or at the zeros around it.

An edge there belongs to the field of view and not to the anatomy, and would bias any fit.
"""

from dataclasses import replace

import numpy as np

from claire_py.geometry import Array, Grid
from claire_py.matching.cuts import Cut, cut
from claire_py.matching.evidence import SIGNIFICANT
from claire_py.matching.judge import Judge
from claire_py.pair.subject import Subject
from claire_py.parallel.volume import Volume
from claire_py.spectral.pyramid import Level
from claire_py.spectral.taps import convolution
from claire_py.transport.mapping import regrid

_SAMPLE = 400_000
_AIR = 0.1
_BORDER = 3  # Voxels of the level, which splines and differences reach across.
_SHORTEST_TRIMMED = 48
_SLACK = 3  # Times the blocks' misfit.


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


def in_shared_view(
    fixed: Subject, moving: Subject, judge: Judge, matrix: Array
) -> tuple[Subject, Subject]:
    """Mask each image where it is blank and the other is not.

    Outlines that differ no more than the anatomy within them does are anatomy themselves.
    """
    if judge.evidence(matrix).support < SIGNIFICANT:
        return fixed, moving
    growth = fixed.grid.growth(matrix)
    slack = _SLACK * judge.misfit(matrix)
    sides = (
        (judge.fixed, judge.moving, matrix, slack),
        (judge.moving, judge.fixed, np.linalg.inv(matrix), growth * slack),
    )
    cuts = judge.world.shared(lambda side: cut(*side), sides)
    here, there = (
        subject if found is None else _masked(subject, side[0].grid, found)
        for subject, side, found in zip((fixed, moving), sides, cuts, strict=True)
    )
    return here, there


def _masked(subject: Subject, grid: Grid, found: Cut) -> Subject:
    """The blank is filled too, or smoothing would carry its edge into what is not masked."""
    image = subject.image

    def enlarged(values: Array) -> Array:
        small = Volume.share_of(grid, image.world, values.astype(np.float32)).on(image.backend)
        return regrid(small, subject.grid, outside=None).block

    kept = enlarged(found.blank) < 0.5
    if found.filling is not None:
        image = image.holding(np.where(kept, image.block, enlarged(found.filling)))
    mask = kept.astype(np.float32) if subject.mask is None else kept * subject.mask.block
    return replace(
        subject,
        image=image,
        mask=image.holding(mask),
        cut_off=subject.cut_off or found.filling is not None,
    )
