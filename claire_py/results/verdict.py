"""Decides whether a map is right, from the blocks that agree with it and with other poses."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from claire_py.geometry import Array, move_points, polar
from claire_py.global_search.poses import upright
from claire_py.matching.evidence import SIGNIFICANT, Evidence
from claire_py.matching.judge import Judge, distinct
from claire_py.matching.picture import Sampler
from claire_py.pose.contest import LEAD_TO_OVERRULE, Pose, outshines, strongest
from claire_py.report.contents import Grounds

ALIGNED, UNCERTAIN, FAILED = "aligned", "uncertain", "failed"
_OPENINGS = {UNCERTAIN: "the alignment is uncertain", FAILED: "the alignment looks failed"}
_ENOUGH_TO_CONDEMN = 100  # Blocks.
_LEAST_KEPT = 0.6
_MOST_STRETCH = 2.0
_UPRIGHT = np.radians(30)
_LEAD_IF_TURNED = 3.0  # The best of all rotations is likelier to be luck than the best of a few.


@dataclass(frozen=True)
class Verdict:
    """A deformation can make any two images agree, so it is linear poses that are compared.

    evidence: for the whole map. own: the best pose that is like it. rival: the best that is not.
    mirror: the best of the other handedness. upheld: the map keeps what `own` had matched.
    turned: `own` is far from the headers' orientation. blocks: how many there were to match.
    outlined: the outlines match, where nothing else does.
    remedy: what to change if a better pose was missed.
    """

    evidence: Evidence
    own: Pose
    rival: Pose
    mirror: Pose
    upheld: bool
    stretch: float
    turned: bool
    blocks: int
    outlined: bool
    remedy: str

    @classmethod
    def of(
        cls,
        judge: Judge,
        poses: Sequence[Pose],
        matrix: Array,
        beyond: Sampler | None,
        remedy: str = "",
    ) -> "Verdict":
        """matrix: the map's linear part. beyond: the rest of it."""

        def move(points: Array) -> Array:
            return move_points(matrix, points) + (beyond.at(points) if beyond else 0)

        linear, none, points = judge.evidence(matrix), Pose("", matrix), judge.points(matrix)
        result, mapped = Pose.judged("result", matrix, linear), move(points)
        alike, rivals, mirrors = [none], [none], [none]
        for pose in (result, *poses):
            unlike = distinct(mapped, move_points(pose.matrix, points))
            (mirrors if pose.mirrored != none.mirrored else rivals if unlike else alike).append(
                pose
            )
        own, evidence = strongest(alike), judge.evidence(matrix, beyond)
        upheld = evidence.support >= _LEAST_KEPT * own.support
        if beyond is not None:
            start = matrix if result.support > _LEAST_KEPT * own.support else own.matrix
            upheld &= judge.upholds(start, move)
        grid = judge.fixed.grid
        stretches = np.linalg.svd(matrix[:3, :3] @ grid.directions[:, grid.axes])[1]
        stretch = stretches[0] / stretches[-1]
        outlined = own.support < SIGNIFICANT < judge.by_outlines().evidence(matrix).support
        turn = polar(upright(grid, judge.moving.grid).T @ own.matrix[:3, :3])[0]
        turned = own.mirrored or np.trace(turn) < 1 + 2 * np.cos(_UPRIGHT)
        return judge.world.broadcast(
            cls(
                evidence,
                own,
                strongest(rivals),
                strongest(mirrors),
                upheld,
                stretch,
                turned,
                judge.blocks,
                outlined,
                remedy,
            )
        )

    @cached_property
    def finding(self) -> tuple[str, str]:
        """The outcome, and the reason for any doubt."""
        own, rival, final = self.own.support, self.rival.support, self.evidence.support
        if outshines(self.mirror, strongest([self.own, self.rival])):
            return FAILED, "one image seems mirrored; check left and right, or add --mirror"
        if rival > max(SIGNIFICANT, LEAD_TO_OVERRULE * own):
            return FAILED, "another pose fits far better" + f"; {self.remedy}" * bool(self.remedy)
        if min(own, final) < SIGNIFICANT:
            if self.blocks < _ENOUGH_TO_CONDEMN:
                return UNCERTAIN, "the images share too little structure to tell"
            if self.outlined:
                return UNCERTAIN, "the outlines of the images match, but little within them"
            if own < 0.6 * SIGNIFICANT:
                return FAILED, "the images match no better than unrelated ones would"
            return UNCERTAIN, "few parts of the images match"
        lead = _LEAD_IF_TURNED if self.turned and not self.own.convincing else LEAD_TO_OVERRULE
        if own < lead * max(rival, SIGNIFICANT / 2):
            return UNCERTAIN, "another pose fits about as well"
        if not self.upheld:
            return UNCERTAIN, "the map moves parts away from where they match"
        if self.stretch > _MOST_STRETCH and not self.own.convincing:
            return UNCERTAIN, "one axis is stretched over twice as much as another"
        return ALIGNED, ""

    @property
    def doubt(self) -> str:
        outcome, reason = self.finding
        return reason and f"{_OPENINGS[outcome]}: {reason}"

    def summary(self) -> Grounds:
        return {
            "outcome": self.finding[0],
            **self.evidence.summary(),
            "pose_support": self.own.support,
            "rival_support": self.rival.support,
            "mirror_support": self.mirror.support,
            "support_needed": SIGNIFICANT,
        }
