"""Finds the pose. Several sources propose, the cheapest first, until one convinces the judge."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from claire_py.geometry import Array, exponential, homogeneous, move_points
from claire_py.global_search.poses import reflection, rotation_cover
from claire_py.global_search.search import Candidate
from claire_py.matching.evidence import SIGNIFICANT
from claire_py.matching.judge import Judge
from claire_py.pipeline.guesses import Guesses

LEAD_TO_OVERRULE = 1.5
_LEAD_OF_A_MIRROR = 1.3
_DISTINCT = 0.35  # Of the smaller image's radius.
_CELLS_FOR_ONE_TURN, _CELLS_FOR_MANY = 1_000_000, 150_000
_FINALISTS = 3
_UNMIRRORED = np.eye(3)


@dataclass(frozen=True, eq=False)
class Pose:
    route: str
    matrix: Array
    support: float = 0.0
    convincing: bool = False

    @property
    def mirrored(self) -> bool:
        return bool(np.linalg.det(self.matrix) < 0)

    def stored(self) -> dict[str, Any]:
        return vars(self) | {"matrix": self.matrix.tolist()}

    @classmethod
    def restored(cls, fields: dict[str, Any]) -> "Pose":
        return cls(**fields | {"matrix": np.array(fields["matrix"])})


def distinct(points: Array, a: Array, b: Array) -> bool:
    """Tell whether two maps' images of some points differ as poses do, and not as fits do."""
    return bool(np.mean((a - b) ** 2) > _DISTINCT**2 * np.var(a, axis=0).mean())


def strongest(poses: Sequence[Pose]) -> Pose:
    return max(poses, key=lambda pose: pose.support)


def outshines(mirrored: Pose, other: Pose) -> bool:
    """Two subjects match about as well in a mirror, so a reflection needs a clear lead."""
    return mirrored.support > _LEAD_OF_A_MIRROR * other.support + 0.75 * SIGNIFICANT


class PoseSearch:
    """start: the headers' pose, or the user's. tried: all poses so far, polished and judged."""

    def __init__(self, judge: Judge, guesses: Guesses, model: str, start: Candidate) -> None:
        self._judge, self._guesses, self._model, self.start = judge, guesses, model, start
        self._grid, self.tried = judge.fixed.grid, list[Pose]()
        self.searched_all_rotations = False

    def best(self, mirrored: bool | None = None) -> Pose:
        """mirrored: relative to the start."""
        flipped = bool(np.linalg.det(self.start.matrix) < 0)
        poses = [p for p in self.tried if mirrored is None or (p.mirrored != flipped) == mirrored]
        return strongest(poses or [Pose(*self.start[:2])])

    def differ(self, a: Array, b: Array) -> bool:
        points = self._judge.points(a)
        return distinct(points, move_points(a, points), move_points(b, points))

    def consider(self, candidates: Sequence[Candidate], finalists: int = _FINALISTS) -> None:
        """Polish all on the coarser scales, and judge the best that differ on all scales."""
        judge, model, coarse = self._judge, self._model, slice(max(1, len(self._judge.scales) - 1))

        def screen(candidate: Candidate) -> Candidate:
            matrix = judge.polished(
                candidate.matrix, model, slice(int(candidate.score), coarse.stop)
            )
            return Candidate(candidate.route, matrix, judge.weighed(matrix, coarse).support)

        def finish(candidate: Candidate) -> Pose:
            matrix = judge.polished(candidate.matrix, model, slice(coarse.stop, None))
            evidence = judge.weighed(matrix)
            return Pose(candidate.route, matrix, evidence.support, evidence.convincing)

        chosen: list[Candidate] = []
        for candidate in sorted(judge.world.shared(screen, candidates), key=lambda c: -c.score):
            if chosen and (
                len(chosen) == finalists or chosen[0].score > max(SIGNIFICANT, 4 * candidate.score)
            ):
                break
            if all(self.differ(candidate.matrix, other.matrix) for other in chosen):
                chosen.append(candidate)
        self.tried += judge.world.shared(finish, chosen)

    def _voted(
        self, linears: Sequence[Array], scales: Sequence[int], count: int
    ) -> list[Candidate]:
        """Return the `count` poses with the most votes at each scale, which turn much as these."""
        judge, centre = self._judge, self._grid.centre
        most = _CELLS_FOR_ONE_TURN if len(linears) < 5 else _CELLS_FOR_MANY
        # Votes settle the shift, but planes must already lie on each other.
        matrices = [homogeneous(m, judge.moving.grid.centre - m @ centre) for m in linears]
        scales = sorted({min(scale, len(judge.scales) - 1) for scale in scales})
        tasks = list(itertools.product(scales, matrices))
        found = judge.world.shared(
            lambda task: judge.elected(task[1], task[0], self._model != "rigid", 2, most), tasks
        )
        candidates = []
        for scale in scales:
            votes = [
                v for task, some in zip(tasks, found, strict=True) if task[0] == scale for v in some
            ]
            votes.sort(key=lambda vote: -vote[1])
            candidates += [
                Candidate("blocks", m, scale) for m, n in votes[:count] if n > 0.4 * votes[0][1]
            ]
        return candidates

    def near(self, mirror: Array = _UNMIRRORED) -> Iterator[list[Candidate]]:
        """Yield proposals that turn about as the start does."""
        if mirror is _UNMIRRORED:
            yield [self.start, *self._voted([self.start.matrix[:3, :3]], (0, 1), 2)]
            yield [c._replace(score=0) for c in self._guesses.near(self.start)]
        else:
            flips = [reflection(self._grid.directions[:, axis]) for axis in self._grid.axes]
            yield self._voted([self.start.matrix[:3, :3] @ flip for flip in flips], (0, 1), 2)

    def turned(self, mirror: Array = _UNMIRRORED) -> Iterator[list[Candidate]]:
        """Yield proposals in any rotation."""
        self.searched_all_rotations = True
        handed = mirror if np.linalg.det(self.start.matrix) > 0 else self._mirror @ mirror
        guessed = [c._replace(score=0) for c in self._guesses.turned(handed)]
        yield guessed + self._voted([c.matrix[:3, :3] for c in guessed], (0,), 2)
        if self._grid.planar:
            cover = rotation_cover(self._grid, self._judge.moving.grid, degrees=20)
            yield self._voted(
                [g * turn @ handed for g in self._guesses.growths for turn in cover], (0, 1), 4
            )
        else:
            base = self.start.matrix[:3, :3] @ mirror
            yield self._voted(
                [base @ turn for turn in _likely_turns(self._grid.directions)], (0,), 6
            )

    def exhaustive(self, mirror: Array = _UNMIRRORED) -> Iterator[list[Candidate]]:
        """Yield what takes too long to try, unless all else has failed."""
        handed = mirror if np.linalg.det(self.start.matrix) > 0 else self._mirror @ mirror
        cover = rotation_cover(self._grid, self._judge.moving.grid, 300, 20)
        if not self._grid.planar:
            yield self._voted([turn @ handed for turn in cover], (0,), 8)
        elif self._model != "rigid":
            yield self._voted(
                [g * turn @ handed for g in (0.5, 0.7, 1.4, 2) for turn in cover], (0,), 8
            )

    @property
    def _mirror(self) -> Array:
        return reflection(self._grid.directions[:, 2])

    def _reflected(self, pose: Pose) -> list[Candidate]:
        """A symmetric body in a mirror fits nearly as well unmirrored: flip the pose about it."""
        points = self._judge.points(pose.matrix)
        count = len(self._grid.axes)
        normals = list(np.linalg.eigh(np.cov(points.T))[1].T[-count:])
        own = self._grid.directions.T[self._grid.axes]
        normals += [n for n in own if np.abs(normals @ n).max() < 0.96]
        linears = [pose.matrix[:3, :3] @ reflection(normal) for normal in normals]
        return self._voted(linears, (int(self._grid.planar),), 2)

    def until_convinced(self, *sources: Iterator[list[Candidate]]) -> None:
        for source in sources:
            while not self.best().convincing and (candidates := next(source, None)) is not None:
                self.consider(candidates)

    def survey(self, exhaustive: bool, mirror: bool) -> None:
        """Look in all rotations, and in the mirror. mirror: a reflection may be the answer."""
        self.until_convinced(self.near(), self.turned())
        self.consider(self._reflected(self.best()), 1)
        self.until_convinced(self.near(self._mirror), self.turned(self._mirror))
        for flip in (_UNMIRRORED, self._mirror)[: exhaustive * (1 + mirror)]:
            if self.best().support < SIGNIFICANT:
                self.until_convinced(self.exhaustive(flip))

    def choice(self, mirror: bool) -> Pose:
        """Return the best pose, unless it has no clear lead over a more modest one."""
        best, other = self.best(mirrored=False), self.best(mirrored=True)
        if mirror and outshines(other, best):
            return other
        near = [pose for pose in self.tried if not self.differ(self.start.matrix, pose.matrix)]
        if near and LEAD_TO_OVERRULE * strongest(near).support > best.support:
            return strongest(near)
        return best


def _likely_turns(directions: Array) -> list[Array]:
    """Return the tilts of a patient, and the quarter turns of a header with mixed-up axes."""
    axes = [way * np.cross(np.eye(3), d) for d in directions.T for way in (1, -1)]
    tilts = [
        exponential(homogeneous(np.radians(25) * axis) * [1, 1, 1, 0])[:3, :3] for axis in axes
    ]
    orders, signs = itertools.permutations(np.eye(3)), itertools.product((1, -1), repeat=3)
    quarters = [np.array(order) * sign for order, sign in itertools.product(orders, signs)]
    return tilts + [
        directions @ turn @ directions.T for turn in quarters if np.linalg.det(turn) > 0
    ]
