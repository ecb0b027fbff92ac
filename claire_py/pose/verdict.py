"""Decides whether a map is right, from the blocks that agree with it and with other poses."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, NotRequired

import numpy as np

from claire_py.fields.sampler import Sampler
from claire_py.geometry import Array, move_points, polar
from claire_py.pose.evidence import SIGNIFICANT, Evidence, EvidenceSummary
from claire_py.pose.matcher import BlockMatcher, distinct
from claire_py.pose.plausibility import DeformationEvidence, Strains, doubt_of, summary_of
from claire_py.pose.ranking import LEAD_TO_OVERRULE, Pose, mirror_leads, strongest
from claire_py.pose.rotations import upright

ALIGNED, UNCERTAIN, FAILED = "aligned", "uncertain", "failed"
_OPENINGS = {UNCERTAIN: "the alignment is uncertain", FAILED: "the alignment looks failed"}
_ENOUGH_TO_CONDEMN = 100  # Blocks. With fewer, even a right pose may lack support.
_LEAST_KEPT = 0.6  # Of the pose's support. A deformation that is right adds to it.
_UNRELATED = 0.6 * SIGNIFICANT  # Unrelated images often reach this.
_UNSEEN_RIVAL = SIGNIFICANT / 2  # What a pose that was not tried may have by luck.
_UPRIGHT = np.radians(30)  # Patients and sections lie within so much of their headers.
_LEAD_IF_TURNED = 3.0  # The best of all rotations is likelier to be luck than the best of a few.


class VerdictEvidence(EvidenceSummary):
    """What the verdict rests on."""

    outcome: str
    pose_support: float
    rival_support: float
    mirror_support: float
    support_needed: float
    deformation: NotRequired[DeformationEvidence]


class Findings(NamedTuple):
    """A deformation can make any two images agree, so it is linear poses that are compared.

    own: the best pose that is like the map. rival: the best that is not.
    mirror: the best of the other handedness. support: of the whole map.
    blocks: how many there were to match. upheld: the map keeps what `own` had matched.
    turned: `own` is far from the headers' pose.
    outlined: the outlines match, where nothing else does.
    gain, strains: of the deformation, if there is one.
    """

    own: Pose
    rival: Pose
    mirror: Pose
    support: float
    blocks: int
    upheld: bool = True
    turned: bool = False
    outlined: bool = False
    gain: float = 0.0
    strains: Strains | None = None


def outcome_of(found: Findings, remedy: str = "") -> tuple[str, str]:
    """Return the outcome, and the reason for any doubt. remedy: for a pose that was missed."""
    own, rival = found.own.support, found.rival.support
    if mirror_leads(found.mirror, strongest([found.own, found.rival])):
        return FAILED, "one image seems mirrored; check left and right, or add --mirror"
    if rival > max(SIGNIFICANT, LEAD_TO_OVERRULE * own):
        return FAILED, "another pose fits far better" + f"; {remedy}" * bool(remedy)
    if min(own, found.support) < SIGNIFICANT:
        if found.blocks < _ENOUGH_TO_CONDEMN:
            return UNCERTAIN, "the images share too little structure to tell"
        if found.outlined:
            return UNCERTAIN, "the outlines of the images match, but little within them"
        if own < _UNRELATED:
            return FAILED, "the images match no better than unrelated ones would"
        return UNCERTAIN, "few parts of the images match"
    lead = _LEAD_IF_TURNED if found.turned and not found.own.convincing else LEAD_TO_OVERRULE
    if own < lead * max(rival, _UNSEEN_RIVAL):
        return UNCERTAIN, "another pose fits about as well"
    if found.strains is not None and (doubt := doubt_of(found.gain, found.strains)):
        return UNCERTAIN, doubt
    if not found.upheld:
        return UNCERTAIN, "the map moves parts away from where they match"
    return ALIGNED, ""


def doubt_in_words(outcome: str, reason: str) -> str:
    return reason and f"{_OPENINGS[outcome]}: {reason}"


@dataclass(frozen=True)
class Verdict:
    """evidence: for the whole map."""

    evidence: Evidence
    findings: Findings
    outcome: str
    reason: str

    @classmethod
    def of(
        cls,
        matcher: BlockMatcher,
        poses: Sequence[Pose],
        matrix: Array,
        beyond: Sampler | None,
        remedy: str = "",
        strains: Strains | None = None,
        within: BlockMatcher | None = None,
    ) -> "Verdict":
        """matrix: the map's linear part. beyond, strains: of the rest of it.

        within: the matcher of the shared view, which knows better where that rest should go.
        """

        def move(points: Array) -> Array:
            return move_points(matrix, points) + (beyond.at(points) if beyond else 0)

        linear, none, points = matcher.evidence(matrix), Pose("", matrix), matcher.points(matrix)
        result, mapped = Pose.of("result", matrix, linear), move(points)
        alike, rivals, mirrors = [none], [none], [none]
        for pose in (result, *poses):
            if pose.mirrored != none.mirrored:
                mirrors.append(pose)
            else:
                (rivals if distinct(mapped, move_points(pose.matrix, points)) else alike).append(
                    pose
                )
        own, evidence = strongest(alike), matcher.evidence(matrix, beyond)
        within = within or matcher
        kept = evidence if within is matcher else within.evidence(matrix, beyond)
        upheld = kept.support >= _LEAST_KEPT * own.support
        if beyond is not None:
            upheld &= within.upholds(matrix, move)
        grid = matcher.fixed.grid
        turn = polar(upright(grid, matcher.moving.grid).T @ own.matrix[:3, :3])[0]
        found = Findings(
            own,
            strongest(rivals),
            strongest(mirrors),
            evidence.support,
            matcher.blocks,
            upheld,
            turned=own.mirrored or np.trace(turn) < 1 + 2 * np.cos(_UPRIGHT),
            outlined=own.support < SIGNIFICANT < matcher.by_outlines().evidence(matrix).support,
            gain=within.gain(matrix, move) if beyond and strains else 0.0,
            strains=strains if beyond else None,
        )
        return matcher.world.broadcast(cls(evidence, found, *outcome_of(found, remedy)))

    @property
    def doubt(self) -> str:
        return doubt_in_words(self.outcome, self.reason)

    def summary(self) -> VerdictEvidence:
        summary: VerdictEvidence = {
            "outcome": self.outcome,
            **self.evidence.summary(),
            "pose_support": self.findings.own.support,
            "rival_support": self.findings.rival.support,
            "mirror_support": self.findings.mirror.support,
            "support_needed": SIGNIFICANT,
        }
        if self.findings.strains is not None:
            summary["deformation"] = summary_of(self.findings.gain, self.findings.strains)
        return summary
