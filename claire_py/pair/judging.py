"""Brings the two images, and a finished map, before the block judge."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from claire_py.diffeo.folds import maps_of
from claire_py.geometry import Array
from claire_py.kernels.points import map_points
from claire_py.matching.evidence import SIGNIFICANT
from claire_py.matching.judge import Judge
from claire_py.matching.picture import Picture, Sampler
from claire_py.pair.subject import Subject
from claire_py.parallel.volume import Volume
from claire_py.parallel.world import ALONE
from claire_py.runtime.run import Run
from claire_py.transport.mapping import Mapping

_MOST_VOXELS = 1_500_000
_MOST_BESIDE_A_SMALL_ONE = 8_000_000
_WARP_NODES, _VELOCITY_NODES = 500_000, 40_000
_VAGUENESS = 0.3  # Of a level's voxel.


def reduced(subject: Subject, most: int) -> tuple[Volume, Volume | None]:
    """Return means over boxes of voxels around the content, whole on every rank."""
    grid, (first, end) = subject.grid, subject.box()
    steps, size = np.ones(3, int), grid.finest_spacing
    while math.prod((end - first) // steps) > most:
        size += grid.finest_spacing / 4
        steps = np.clip(size // grid.spacing, 1, np.maximum(1, (end - first) // 4)).astype(int)
    mask = subject.mask and subject.mask.averaged(steps, first, end)
    return subject.image.averaged(steps, first, end), mask


def small_copy(subject: Subject, most: int) -> Subject:
    image, mask = reduced(subject, most)
    return replace(subject, image=image, mask=mask)


def judge_of(subjects: Sequence[Subject], run: Run) -> Judge:
    sizes = [(np.ptp(s.box(), axis=0) * s.grid.spacing)[s.grid.axes].prod() for s in subjects]

    def picture(i: int) -> Picture:
        large = sizes[i] > 20 * sizes[1 - i]
        image, mask = reduced(subjects[i], _MOST_BESIDE_A_SMALL_ONE if large else _MOST_VOXELS)
        return Picture(image, mask, backend=image.backend)

    here, there = run.each(picture, (0, 1))
    return Judge(here, there, run.world)


def beyond_matrix(warp: Volume, matrix: Array) -> Sampler:
    """Return how far a whole map takes each fixed point from where its matrix alone does."""
    thin = warp.thinned(_WARP_NODES)
    nodes = (np.eye(4) - matrix) @ thin.grid.affine
    return Sampler(thin.grid, map_points(np.eye(4), thin.block, nodes, thin.block))


@dataclass(frozen=True)
class HeldBlocks:
    """The blocks that were matched under a linear map, as witnesses of velocities added to it."""

    judge: Judge
    linear: Mapping

    @classmethod
    def of(cls, judge: Judge, so_far: Mapping) -> "HeldBlocks | None":
        """Return None if they have too little to say."""
        silent = judge.evidence(so_far.matrix).support < SIGNIFICANT or so_far.deformations
        return None if silent else cls(judge, so_far)

    def move(self, velocities: list[Volume]) -> Callable[[Array], Array]:
        maps = maps_of(list(map(_rough, velocities)), False)
        return Mapping(ALONE, self.linear.region, self.linear.matrix, maps).move

    def uphold(self, velocities: list[Volume]) -> bool:
        vagueness = _VAGUENESS * velocities[-1].grid.finest_spacing
        return self.judge.upholds(self.linear.matrix, self.move(velocities), vagueness)

    def residual(self, velocities: list[Volume]) -> float:
        return self.judge.residual(self.linear.matrix, self.move(velocities))


def _rough(velocity: Volume) -> Volume:
    thin = velocity.thinned(_VELOCITY_NODES)
    return thin.holding(
        thin.block * np.float32(velocity.grid.finest_spacing / thin.grid.finest_spacing)
    )
