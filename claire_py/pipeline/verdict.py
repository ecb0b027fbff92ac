"""Decides whether a map is right, from the blocks that agree with it and with other poses."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from claire_py.geometry import Array, move_points
from claire_py.matching.evidence import SIGNIFICANT, Evidence
from claire_py.pipeline.pose import LEAD_OF_A_MIRROR, LEAD_TO_OVERRULE, Pose, distinct, strongest

ALIGNED, UNCERTAIN, FAILED = "aligned", "uncertain", "failed"
_ENOUGH_BLOCKS = 60
_LEAST_KEPT = 0.6
_MOST_STRETCH = 2.0


@dataclass(frozen=True)
class Verdict:
    """own: the best linear pose that is like the map. rival: the best that is not.
    mirror: the best of the other handedness.

    A deformation can make any two images agree, so only linear poses are set against each other.
    """

    evidence: Evidence
    own: Pose
    rival: Pose
    mirror: Pose
    stretch: float

    @classmethod
    def of(
        cls,
        evidence: Evidence,
        poses: Sequence[Pose],
        matrix: Array,
        points: Array,
        mapped: Array,
        stretch: float,
    ) -> "Verdict":
        """mapped: where the whole map takes the points. matrix: its linear part."""
        none = Pose("", matrix)
        own, rivals, mirrors = [none], [none], [none]
        for pose in poses:
            unlike = distinct(points, mapped, move_points(pose.matrix, points))
            (mirrors if pose.mirrored != none.mirrored else rivals if unlike else own).append(pose)
        return cls(evidence, strongest(own), strongest(rivals), strongest(mirrors), stretch)

    @property
    def finding(self) -> tuple[str, str]:
        """The outcome, and the reason for any doubt."""
        final, own, rival = self.evidence, self.own.support, self.rival.support
        if self.mirror.support > max(SIGNIFICANT, LEAD_OF_A_MIRROR * max(own, rival)):
            return (
                FAILED,
                "one image seems mirrored; check left and right in its header, or add --mirror",
            )
        if rival > max(SIGNIFICANT, LEAD_TO_OVERRULE * own):
            return (
                FAILED,
                "another pose fits far better; use the global stage, or another --initial",
            )
        if min(own, final.support) < SIGNIFICANT:
            if final.blocks < _ENOUGH_BLOCKS:
                return UNCERTAIN, "the images share too little structure to tell"
            if max(own, final.support) < 0.7 * SIGNIFICANT:
                return FAILED, "the images agree no more than unrelated ones would"
            return UNCERTAIN, "few parts of the images match"
        if not self.own.convincing and LEAD_TO_OVERRULE * rival > own:
            return UNCERTAIN, "another pose fits about as well"
        if final.support < _LEAST_KEPT * own:
            return UNCERTAIN, "a linear map fits better than this one"
        if self.stretch > _MOST_STRETCH and not self.own.convincing:
            return UNCERTAIN, "one axis is stretched over twice as much as another"
        return ALIGNED, ""

    @property
    def doubt(self) -> str:
        outcome, reason = self.finding
        opening = (
            "the alignment looks failed" if outcome == FAILED else "the alignment is uncertain"
        )
        return reason and f"{opening}: {reason}"

    def summary(self) -> dict[str, Any]:
        return {
            "outcome": self.finding[0],
            **self.evidence.summary(),
            "needed": SIGNIFICANT,
            "pose_support": self.own.support,
            "rival_support": self.rival.support,
            "mirror_support": self.mirror.support,
        }
