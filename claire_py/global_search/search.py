"""Finds the pose from any start: many cheap guesses, a few refined, the best on the real images."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from claire_py.geometry import Array, homogeneous, move_points
from claire_py.global_search import cutting_planes
from claire_py.global_search.atoms import matching_pursuit
from claire_py.global_search.objective import Distance
from claire_py.global_search.poses import Body, pose, principal_rotations, rotation_cover
from claire_py.kernels.linear_sums import Device
from claire_py.parallel.world import World

GLANCE, ROUGH, CAREFUL = range(3)
_CLEAR_LEAD = 1.15
_LEAD_TO_OVERRULE = 1.03
_ATOMS, _CUTS = 20, 4


class Candidate(NamedTuple):
    route: str
    matrix: Array
    score: float = 0.0


@dataclass(frozen=True)
class Search:
    """judge(matrix, effort) improves a pose on this rank alone, and scores it: more is better."""

    fixed: Body
    moving: Body
    judge: Callable[[Array, int], tuple[Array, float]]
    scalable: bool
    world: World
    device: Device

    def best(self, candidates: Sequence[Candidate], effort: int, count: int) -> list[Candidate]:
        """Judge the candidates, each on one rank; return the best that differ from each other."""
        table = np.zeros((len(candidates), 17))
        for i in range(self.world.rank, len(candidates), self.world.size):
            matrix, score = self.judge(candidates[i].matrix, effort)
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

    def _posed(self, route: str, rotations: list[Array]) -> list[Candidate]:
        ratio = self.moving.radius / self.fixed.radius if self.scalable else 1.0
        scales = [ratio] if abs(np.log(ratio)) < 0.1 else [ratio, 1.0]  # Fields of view may differ.
        return [
            Candidate(route, pose(self.fixed, self.moving, s * r))
            for s in scales
            for r in rotations
        ]

    def run(self, starts: Sequence[Candidate]) -> tuple[Candidate, dict[str, Any]]:
        """Return the winner, and what the report says of the search."""
        near = self.best(self.best(starts, ROUGH, 2), CAREFUL, 1)[0]
        axes = self._posed("principal axes", principal_rotations(self.fixed, self.moving))
        rivals = self.best(self.best(self.best(axes, GLANCE, 8), ROUGH, 3), CAREFUL, 3)
        others = [rival.score for rival in rivals if not self._alike(rival.matrix, near.matrix)]
        if (
            others
            and near.score > _CLEAR_LEAD * max(others)
            and near.score * _LEAD_TO_OVERRULE > rivals[0].score
            and len(others) < len(rivals)
        ):
            return near, {
                "route": near.route,
                "score": near.score,
                "certified": False,
                "searched_all_rotations": False,
            }
        cover = self._posed("rotation cover", rotation_cover(self.fixed.grid, self.moving.grid))
        finalists, details = self.best(self.best(cover, GLANCE, 40), ROUGH, 5), dict[str, Any]()
        if not self.fixed.grid.planar and self.scalable:
            found, details = self._cutting_planes([near, *rivals[:1], *finalists[:1]])
            finalists.append(found)
        winner = max(
            rivals + self.best(finalists, CAREFUL, 1), key=lambda candidate: candidate.score
        )
        winner = winner if winner.score > _LEAD_TO_OVERRULE * near.score else near
        certified = details.pop("certified", False) and self._alike(
            winner.matrix, finalists[-1].matrix
        )
        return winner, details | {
            "route": winner.route,
            "score": winner.score,
            "certified": certified,
            "searched_all_rotations": True,
        }

    def _cutting_planes(self, seeds: list[Candidate]) -> tuple[Candidate, dict[str, Any]]:
        fixed, moving = self.fixed, self.moving
        to_query = homogeneous(np.eye(3) / fixed.radius, -fixed.centre / fixed.radius)
        to_model = homogeneous(np.eye(3) / moving.radius, -moving.centre / moving.radius)
        model = matching_pursuit(moving.density, moving.grid, _ATOMS).moved(to_model)
        distance = Distance(
            model,
            move_points(to_query, fixed.points),
            fixed.density.ravel(),
            True,
            self.world,
            self.device,
        )
        starts = [
            distance.parameters(to_model @ seed.matrix @ np.linalg.inv(to_query)) for seed in seeds
        ]
        outcome = cutting_planes.minimise(distance, _CUTS, starts, descent=15)
        matrix = np.linalg.solve(to_model, distance.matrix(outcome.eta)) @ to_query
        details = {
            name: getattr(outcome, name)
            for name in ("lower_bound", "gap", "certified", "iterations")
        }
        return Candidate("cutting planes", matrix), details | {"distance": outcome.value}
