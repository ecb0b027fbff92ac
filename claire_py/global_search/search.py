"""Proposes poses by one figure for the whole images: many cheap guesses, and a few refined."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from claire_py.geometry import Array, move_points
from claire_py.global_search.poses import Body, pose, principal_rotations, rotation_cover
from claire_py.parallel.world import World

GLANCE, ROUGH, CAREFUL = range(3)


class Candidate(NamedTuple):
    route: str
    matrix: Array
    score: float = 0.0


@dataclass(frozen=True)
class Search:
    """refine(matrix, effort) improves a pose on this rank alone, and scores it: more is better."""

    fixed: Body
    moving: Body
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
        return bool(np.linalg.norm(apart, axis=1).max() < 0.15 * self.fixed.radius)

    @property
    def growths(self) -> list[float]:
        """The likely scales: the images' sizes may differ because their fields of view do."""
        ratio = self.moving.radius / self.fixed.radius if self.scalable else 1.0
        return [ratio] if abs(np.log(ratio)) < 0.1 else [ratio, 1.0]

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
        axes = self.best(self._posed("principal axes", rotations, mirror), GLANCE, 8)
        rotations = rotation_cover(self.fixed.grid, self.moving.grid)
        cover = self.best(self._posed("rotation cover", rotations, mirror), GLANCE, 40)
        return self.best(self.best(axes, ROUGH, 3) + self.best(cover, ROUGH, 5), CAREFUL, 4)
