"""Proposes poses from the images' moments, ranked by the mutual information of coarse levels.

These need no local detail, so they find any rotation and scale of two whole bodies.
"""

import math
from functools import cached_property

import numpy as np

from claire_py.geometry import Array, homogeneous
from claire_py.global_search.poses import Body, pose, upright
from claire_py.global_search.search import CAREFUL, GLANCE, ROUGH, Candidate, Search
from claire_py.linear.descent import descend
from claire_py.pair.pair import Pair
from claire_py.pair.subject import Subject

# For each effort: the voxels of the level in 3D and in 2D, and the most evaluations.
_EFFORTS = {GLANCE: (3000, 2000, 0), ROUGH: (3000, 2000, 15), CAREFUL: (25_000, 10_000, 15)}


def from_headers(fixed: Subject, moving: Subject) -> Candidate:
    """Two planes that are not parallel are laid on each other."""
    if (upright(fixed.grid, moving.grid) == np.eye(3)).all():
        return Candidate("headers", np.eye(4))
    return _image_centres(fixed, moving)


def _image_centres(fixed: Subject, moving: Subject) -> Candidate:
    turn = upright(fixed.grid, moving.grid)
    return Candidate(
        "image centres", homogeneous(turn, moving.grid.centre - turn @ fixed.grid.centre)
    )


class Guesses:
    def __init__(self, pair: Pair, scalable: bool) -> None:
        self._pair, (self._fixed, self._moving), self.scalable = pair, pair.subjects, scalable

    def bodies(self, voxels: int) -> list[Body]:
        """Return both images as masses of about so many voxels."""
        bodies, masked = [], self._fixed.mask is not None and self._moving.mask is not None
        for subject, levels in (
            (self._fixed, self._pair.aligner.fixed),
            (self._moving, self._pair.aligner.moving),
        ):
            level = min(levels, key=lambda level: abs(math.log(level.grid.size / voxels))).on_host()
            density = np.abs(level.image.block - subject.background)
            if masked and level.mask is not None:
                density = (density + 0.05) * level.mask.block
            bodies.append(Body.of((density - 0.03).clip(1e-9, 0.5), level.grid))
        return bodies

    def _refine(self, matrix: Array, effort: int) -> tuple[Array, float]:
        *sizes, limit = _EFFORTS[effort]
        level = self._pair.aligner.level_near(sizes[self._fixed.grid.planar])
        measure = self._pair.aligner.measure("mi", level, matrix, alone=True)
        fit = descend(measure, matrix, "similarity" if self.scalable else "rigid", 0.05, limit)
        growth = abs(np.linalg.det(fit.matrix) / np.linalg.det(matrix)) ** (
            1 / len(level.grid.axes)
        )
        if not fit.overlap or not 0.55 < growth < 1.8:
            return matrix, 0.0
        # A small overlap holds information by chance.
        return fit.matrix, -fit.value * math.sqrt(fit.overlap)

    @cached_property
    def _coarse_bodies(self) -> list[Body]:
        return self.bodies(10_000)

    @property
    def _search(self) -> Search:
        """Keeping it would make a cycle, which holds the images until the next collection."""
        fixed, moving = self._coarse_bodies
        return Search(fixed, moving, self._refine, self.scalable, self._pair.aligner.world)

    @property
    def growths(self) -> list[float]:
        return self._search.growths

    def near(self, start: Candidate) -> list[Candidate]:
        starts, search = [start], self._search
        if start.route != "initial":
            turn = start.matrix[:3, :3]
            starts.append(_image_centres(self._fixed, self._moving))
            starts += [
                Candidate(
                    "centres of mass",
                    pose(search.fixed, search.moving, turn @ self._fixed.grid.scaling(growth)),
                )
                for growth in dict.fromkeys([1.0, *search.growths])
            ]
        return search.near(starts)

    def turned(self, mirror: Array) -> list[Candidate]:
        return self._search.turned(mirror)
