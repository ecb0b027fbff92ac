"""Puts proposed poses before the judge until one convinces it, and chooses among them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from claire_py.geometry import Array
from claire_py.matching.evidence import SIGNIFICANT, Evidence
from claire_py.matching.judge import Judge, Polished
from claire_py.pipeline.proposals import Proposal

LEAD_TO_OVERRULE = 1.5
_LEAD_OF_A_MIRROR, _CLOSER_IN_A_MIRROR = 1.3, 0.93


@dataclass(frozen=True, eq=False)
class Pose:
    route: str
    matrix: Array
    support: float = 0.0
    convincing: bool = False
    difference: float = 1.0

    @classmethod
    def judged(cls, route: str, matrix: Array, evidence: Evidence) -> "Pose":
        return cls(route, matrix, evidence.support, evidence.convincing, evidence.difference)

    @property
    def mirrored(self) -> bool:
        return bool(np.linalg.det(self.matrix) < 0)

    def stored(self) -> dict[str, Any]:
        return vars(self) | {"matrix": self.matrix.tolist()}

    @classmethod
    def restored(cls, fields: dict[str, Any]) -> "Pose":
        return replace(cls(**fields), matrix=np.array(fields["matrix"]))


def strongest(poses: Sequence[Pose]) -> Pose:
    return max(poses, key=lambda pose: pose.support)


def outshines(mirrored: Pose, other: Pose) -> bool:
    """Two subjects match about as well in a mirror, so a reflection needs a clear lead.

    In a nearly symmetric body most blocks agree either way, and their likeness tells more.
    """
    if not other.convincing:
        return mirrored.support > _LEAD_OF_A_MIRROR * other.support + 0.75 * SIGNIFICANT
    closer = mirrored.difference < _CLOSER_IN_A_MIRROR * other.difference - 0.02
    return closer and mirrored.support > 0.95 * other.support


class Contest:
    """start: the headers' pose, or the user's. tried: the poses so far, polished and judged."""

    def __init__(self, judge: Judge, model: str, start: Pose) -> None:
        self._judge, self._model, self.start, self.tried = judge, model, start, list[Pose]()

    def best(self, mirrored: bool | None = None) -> Pose:
        """mirrored: whether of the other handedness than the start; None for either."""
        poses = [p for p in self.tried if mirrored in (None, p.mirrored != self.start.mirrored)]
        return strongest(poses or [self.start])

    def consider(self, proposals: Sequence[Proposal], finalists: int = 3) -> None:
        """Polish all on the coarser scales, and the best that differ on the finest."""
        judge, finest = self._judge, max(1, len(self._judge.scales) - 1)

        def screened(proposal: Proposal) -> tuple[str, Polished]:
            start = Polished(proposal.matrix)
            return proposal.route, judge.polished(start, self._model, proposal.scale, finest)

        def finished(entry: tuple[str, Polished]) -> Pose:
            return Pose.judged(entry[0], *judge.polished(entry[1], self._model, 0, finest + 1))

        entries, chosen = judge.world.shared(screened, proposals), list[tuple[str, Polished]]()
        supports = judge.world.broadcast([fit.evidence.support for _, fit in entries])
        for i in np.argsort(np.negative(supports), kind="stable"):
            if len(chosen) == finalists or max(supports) > max(SIGNIFICANT, 4 * supports[i]):
                break
            if all(self._judge.differ(entries[i][1].matrix, other.matrix) for _, other in chosen):
                chosen.append(entries[i])
        self.tried += judge.world.shared(finished, chosen)

    def until_convinced(self, *sources: Iterator[list[Proposal]]) -> None:
        for source in sources:
            while not self.best().convincing and (proposals := next(source, None)) is not None:
                self.consider(proposals)

    def choice(self, mirror: bool = False) -> Pose:
        """Return the best pose, unless it has no clear lead over one like the start."""
        best, other = self.best(mirrored=False), self.best(mirrored=True)
        if mirror and outshines(other, best):
            return other
        near = [
            pose
            for pose in self.tried
            if pose.mirrored == best.mirrored
            and not self._judge.differ(self.start.matrix, pose.matrix)
        ]
        if near and LEAD_TO_OVERRULE * strongest(near).support > best.support:
            return strongest(near)
        return best
