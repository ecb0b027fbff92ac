"""Refines proposed poses and ranks them by their support, until one is clearly the best."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from claire_py.geometry import Array
from claire_py.pose.evidence import SIGNIFICANT, Evidence
from claire_py.pose.matcher import BlockMatcher, RefinedPose
from claire_py.pose.proposals import Proposal, turned_round
from claire_py.stored import rebuilt

CONVINCING, PLAUSIBLE = 1.1, 0.6
"""Support a block. A wrong pose of a smooth, round body can reach the second, but not the first."""

LEAD_TO_OVERRULE = 1.5
"""Times the support. Two refinements of one pose differ by less."""

_LEAD_TO_STOP = 3.0  # With less over another pose, a third may be better than both.
_HOPELESS = 4.0  # So far behind on the coarse scales, a pose is not worth the finest.
_LEAST_TO_REACH = 2.5 * SIGNIFICANT  # However few the blocks are.
_LUCK = 25.0  # The support that a search finds for a mirror where nothing matches.
_LEAD_OF_A_MIRROR = 6.0  # Standard deviations, roughly.
_CLOSER_IN_A_MIRROR, _NOISE_OF_A_COPY = 0.93, 0.02  # Of the difference; and what rounding gives.


class StoredPose(TypedDict):
    route: str
    matrix: list[list[float]]
    support: float
    blocks: int
    difference: float


@dataclass(frozen=True, eq=False)
class Pose:
    route: str
    matrix: Array
    support: float = 0.0
    blocks: int = 0
    difference: float = 1.0

    @classmethod
    def of(cls, route: str, matrix: Array, evidence: Evidence) -> "Pose":
        return cls(route, matrix, evidence.support, evidence.blocks, evidence.difference)

    def reaches(self, support_a_block: float) -> bool:
        return self.support > max(_LEAST_TO_REACH, support_a_block * self.blocks)

    @property
    def convincing(self) -> bool:
        return self.reaches(CONVINCING)

    @property
    def mirrored(self) -> bool:
        return bool(np.linalg.det(self.matrix) < 0)

    def stored(self) -> StoredPose:
        return rebuilt(StoredPose, vars(self), matrix=self.matrix.tolist())

    @classmethod
    def restored(cls, fields: StoredPose) -> "Pose":
        return rebuilt(cls, fields, matrix=np.array(fields["matrix"]))


def strongest(poses: Sequence[Pose]) -> Pose:
    return max(poses, key=lambda pose: pose.support)


def mirror_leads(mirrored: Pose, other: Pose) -> bool:
    """Two subjects match about as well in a mirror, so a reflection needs a clear lead.

    Support is a sum over blocks, so the lead that chance gives grows as its square root.
    In a nearly symmetric body most blocks agree either way, and their likeness tells more.
    """
    chance = math.sqrt(other.support + _LUCK)
    if mirrored.support > other.support + _LEAD_OF_A_MIRROR * chance:
        return True
    closer = mirrored.difference < _CLOSER_IN_A_MIRROR * other.difference - _NOISE_OF_A_COPY
    return closer and other.convincing and mirrored.convincing


class PoseRanking:
    """start: the headers' pose, or the user's. tried: the poses so far, refined and weighed."""

    def __init__(self, matcher: BlockMatcher, model: str, start: Pose) -> None:
        self._matcher, self._model, self.start, self.tried = matcher, model, start, list[Pose]()
        self._turned_round: list[Pose] = []
        self._lead = 0.0  # The most support so far on the coarser scales.

    def best(self, mirrored: bool | None = None) -> Pose:
        """mirrored: whether of the other handedness than the start; None for either."""
        poses = [p for p in self.tried if mirrored in (None, p.mirrored != self.start.mirrored)]
        return strongest(poses or [self.start])

    def consider(self, proposals: Sequence[Proposal], finalists: int = 3) -> None:
        """Refine all on the coarser scales, and the best that differ on the finest."""
        matcher, finest = self._matcher, max(1, len(self._matcher.scales) - 1)

        def screened(proposal: Proposal) -> tuple[str, RefinedPose]:
            start = RefinedPose(proposal.matrix)
            return proposal.route, matcher.refined(start, self._model, proposal.scale, finest)

        def finished(entry: tuple[str, RefinedPose]) -> Pose:
            return Pose.of(entry[0], *matcher.refined(entry[1], self._model, 0, finest + 1))

        entries, chosen = matcher.world.shared(screened, proposals), list[tuple[str, RefinedPose]]()
        supports = matcher.world.broadcast([fit.evidence.support for _, fit in entries])
        self._lead = max([self._lead, *supports])
        for i in np.argsort(np.negative(supports), kind="stable"):
            if self._lead > max(SIGNIFICANT, _HOPELESS * supports[i]):
                self.tried.append(Pose(entries[i][0], entries[i][1].matrix, supports[i]))
                break
            if all(matcher.differ(entries[i][1].matrix, other.matrix) for _, other in chosen):
                chosen.append(entries[i])
            if len(chosen) == finalists:
                break
        self.tried += matcher.world.shared(finished, chosen)

    def settled(self, enough: float) -> bool:
        """Tell whether the best pose has enough support, and far more than itself turned round.

        The layers of a round body, such as a head, match in any pose.
        """
        matcher = self._matcher
        while (best := self.best()).reaches(enough) and best not in self._turned_round:
            self._turned_round.append(best)
            self.consider(turned_round(matcher, best.matrix), finalists=1)
        return best.reaches(enough) and not any(
            pose.mirrored == best.mirrored
            and _LEAD_TO_STOP * pose.support > best.support
            and matcher.differ(best.matrix, pose.matrix)
            for pose in self.tried
        )

    def until_settled(self, enough: float, *sources: Iterator[list[Proposal]]) -> None:
        for source in sources:
            while not self.settled(enough) and (proposals := next(source, None)) is not None:
                self.consider(proposals)

    def choice(self, mirror: bool = False) -> Pose:
        """Return the best pose, unless it has no clear lead over one like the start."""
        best, other = self.best(mirrored=False), self.best(mirrored=True)
        if mirror and mirror_leads(other, best):
            return other
        near = [
            pose
            for pose in self.tried
            if pose.mirrored == best.mirrored
            and not self._matcher.differ(self.start.matrix, pose.matrix)
        ]
        if near and LEAD_TO_OVERRULE * strongest(near).support > best.support:
            return strongest(near)
        return best
