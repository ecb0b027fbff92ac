"""Proposes poses from the images' moments, ranked by the mutual information of coarse levels.

These need no local detail, so they find any rotation and scale of two whole bodies.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from claire_py.geometry import Array, homogeneous, move_points
from claire_py.images.prepared import PreparedImage
from claire_py.linear.alignment import Aligner
from claire_py.linear.descent import descend
from claire_py.pose.matcher import BlockMatcher
from claire_py.pose.rotations import Moments, pose, principal_rotations, rotation_cover, upright
from claire_py.runtime.world import World

GLANCE, ROUGH, CAREFUL = range(3)
# For each effort: the voxels of the level in 3D and in 2D, and the most evaluations.
_EFFORTS = {GLANCE: (3000, 2000, 0), ROUGH: (3000, 2000, 15), CAREFUL: (25_000, 10_000, 15)}
# How many candidates go on after each effort. Principal axes are likelier than any other rotation.
_OF_AXES, _OF_COVER, _FINALISTS = (8, 3), (40, 5), 4
_SAME_POSE = 0.15  # Of the radius. Descent would take nearer poses to one minimum.
_SAME_SIZE = 0.1  # Descent covers so small a difference in scale.
_MASS_VOXELS = 10_000
_DENSITIES = 0.03, 0.5  # Below the first is noise; above the second all tissue weighs alike.
_MASK_DENSITY = 0.05  # So that a mask's dark parts have mass too.
_WAYS = (1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)  # That three axes can point in.
_TOLERANCE = 0.05  # Voxels. Block matching refines the pose later.


class ImagePair(Protocol):
    """Two images, and what is made from them when it is first asked for."""

    @property
    def images(self) -> tuple[PreparedImage, PreparedImage]: ...

    @property
    def aligner(self) -> Aligner: ...

    @property
    def matcher(self) -> BlockMatcher: ...


class Candidate(NamedTuple):
    route: str
    matrix: Array
    score: float = 0.0


@dataclass(frozen=True)
class MomentSearch:
    """refine(matrix, effort) improves a pose on this rank alone, and scores it: more is better."""

    fixed: Moments
    moving: Moments
    refine: Callable[[Array, int], tuple[Array, float]]
    scalable: bool
    world: World

    def best(self, candidates: Sequence[Candidate], effort: int, count: int) -> list[Candidate]:
        """Refine the candidates, each on one rank; return the best that differ from each other."""
        table = np.zeros((len(candidates), 17))
        for i in range(self.world.rank, len(candidates), self.world.size):
            matrix, score = self.refine(candidates[i].matrix, effort)
            table[i] = (*matrix.ravel(), score)
        table, chosen = self.world.sum(table), list[Candidate]()
        for i in np.argsort(-table[:, 16], kind="stable"):
            matrix = table[i, :16].reshape(4, 4)
            if len(chosen) < count and not any(
                self._alike(matrix, other.matrix) for other in chosen
            ):
                chosen.append(Candidate(candidates[i].route, matrix, float(table[i, 16])))
        return chosen

    def _alike(self, a: Array, b: Array) -> bool:
        probes = self.fixed.centre + self.fixed.radius * self.fixed.axes.T
        apart = move_points(np.linalg.solve(a, b), probes) - probes
        return bool(np.linalg.norm(apart, axis=1).max() < _SAME_POSE * self.fixed.radius)

    @property
    def growths(self) -> list[float]:
        """The likely scales: the images' sizes may differ because their fields of view do."""
        ratio = self.moving.radius / self.fixed.radius if self.scalable else 1.0
        return [ratio] if abs(np.log(ratio)) < _SAME_SIZE else [ratio, 1.0]

    def _posed(self, route: str, rotations: list[Array], mirror: Array) -> list[Candidate]:
        return [
            Candidate(
                route,
                pose(self.fixed, self.moving, rotation @ mirror @ self.fixed.grid.scaling(growth)),
            )
            for growth in self.growths
            for rotation in rotations
        ]

    def near(self, starts: Sequence[Candidate]) -> list[Candidate]:
        return self.best(self.best(starts, ROUGH, 2), CAREFUL, 1)

    def turned(self, mirror: Array) -> list[Candidate]:
        """mirror: the identity, or a reflection that comes before each rotation."""
        rotations = principal_rotations(self.fixed, self.moving, mirror)
        axes = self.best(self._posed("principal axes", rotations, mirror), GLANCE, _OF_AXES[0])
        rotations = rotation_cover(self.fixed.grid, self.moving.grid)
        cover = self.best(self._posed("rotation cover", rotations, mirror), GLANCE, _OF_COVER[0])
        rough = self.best(axes, ROUGH, _OF_AXES[1]) + self.best(cover, ROUGH, _OF_COVER[1])
        return self.best(rough, CAREFUL, _FINALISTS)


def from_headers(fixed: PreparedImage, moving: PreparedImage) -> Candidate:
    """Two planes that are not parallel are laid on each other."""
    if (upright(fixed.grid, moving.grid) == np.eye(3)).all():
        return Candidate("headers", np.eye(4))
    return _image_centres(fixed, moving)


def _image_centres(fixed: PreparedImage, moving: PreparedImage) -> Candidate:
    turn = upright(fixed.grid, moving.grid)
    return Candidate(
        "image centres", homogeneous(turn, moving.grid.centre - turn @ fixed.grid.centre)
    )


class MomentPoses:
    def __init__(self, pair: ImagePair, scalable: bool) -> None:
        self._pair, (self._fixed, self._moving), self.scalable = pair, pair.images, scalable

    def bodies(self, voxels: int) -> list[Moments]:
        """Return both images as masses of about so many voxels."""
        bodies, masked = [], self._fixed.mask is not None and self._moving.mask is not None
        for prepared, levels in (
            (self._fixed, self._pair.aligner.fixed),
            (self._moving, self._pair.aligner.moving),
        ):
            level = min(levels, key=lambda level: abs(math.log(level.grid.size / voxels))).on_host()
            density = np.abs(level.image.local - prepared.background)
            if masked and level.mask is not None:
                density = (density + _MASK_DENSITY) * level.mask.local
            bodies.append(
                Moments.of((density - _DENSITIES[0]).clip(1e-9, _DENSITIES[1]), level.grid)
            )
        return bodies

    def _refine(self, matrix: Array, effort: int) -> tuple[Array, float]:
        *sizes, limit = _EFFORTS[effort]
        level = self._pair.aligner.level_near(sizes[self._fixed.grid.planar])
        measure = self._pair.aligner.measure("mi", level, matrix, alone=True)
        fit = descend(
            measure, matrix, "similarity" if self.scalable else "rigid", _TOLERANCE, limit
        )
        if not fit.overlap:
            return matrix, 0.0
        # A small overlap holds information by chance.
        return fit.matrix, -fit.value * math.sqrt(fit.overlap)

    @cached_property
    def _coarse_bodies(self) -> list[Moments]:
        return self.bodies(_MASS_VOXELS)

    @property
    def _search(self) -> MomentSearch:
        """Keeping it would make a cycle, which holds the images until the next collection."""
        fixed, moving = self._coarse_bodies
        return MomentSearch(fixed, moving, self._refine, self.scalable, self._pair.aligner.world)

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

    def halved(self, fixed: bool) -> list[Candidate]:
        """Return the poses in which one image is a half of the fixed one, or of the moving one."""
        here, there = self._coarse_bodies
        heres, theres = (here.halves(), [there]) if fixed else ([here], there.halves())
        return [
            Candidate("principal axes", pose(a, b, b.radius / a.radius * (b.axes * way) @ a.axes.T))
            for a, b, way in itertools.product(heres, theres, _WAYS)
        ]
