"""How far to look for a pose, and what to go by where the blocks say nothing."""

import numpy as np

from claire_py.geometry import Array
from claire_py.options import Options
from claire_py.pose.evidence import SIGNIFICANT
from claire_py.pose.moments import Candidate, ImagePair, MomentPoses, from_headers
from claire_py.pose.proposals import Proposal, Proposals, proposed
from claire_py.pose.ranking import CONVINCING, PLAUSIBLE, Pose, PoseRanking

FEWEST_BLOCKS = 12  # With fewer, no pose can gather significant support.
_WEAK = 1.5 * SIGNIFICANT  # So barely significant a pose may have a far better one.
_WORTH_REFINING = SIGNIFICANT / 2  # Of outlines. The wrong halves of a brain have less.
_MOSTLY = 0.5  # Headers that leave most of an image outside the other cannot be right.


class PoseSearch:
    """A ranking of poses of the first linear model, from the user's matrix or else the headers'."""

    def __init__(self, pair: ImagePair, options: Options, initial: Array | None) -> None:
        start = from_headers(*pair.images) if initial is None else Candidate("initial", initial)
        self._matcher, self._options, self.start = pair.matcher, options, start
        self.moments = MomentPoses(pair, options.scalable)
        self.proposals = Proposals(pair.matcher, self.moments, start)
        self.ranking = PoseRanking(pair.matcher, options.models[0], Pose(start.route, start.matrix))

    def anywhere(self) -> tuple[Pose, bool]:
        """Return the best of all poses, and whether other rotations had to be tried."""
        ranking, hopeful = self.ranking, self._matcher.blocks >= FEWEST_BLOCKS
        turned = hopeful and _survey(ranking, self.proposals)
        for mirrored in (False, True)[: 1 + self._options.mirror]:
            if hopeful and ranking.best().support < _WEAK:
                ranking.until_settled(PLAUSIBLE, self.proposals.exhaustive(mirrored))
        half = self._as_a_half() if hopeful and ranking.best().support < SIGNIFICANT else None
        return half or self._chosen(turns=True), turned

    def _as_a_half(self) -> Pose | None:
        """A hemisphere of unknown scale is beyond the votes, and beyond a whole body's moments."""
        if (
            self._matcher.fixed.grid.planar
            or not self._options.scalable
            or self.ranking.start.mirrored
        ):
            return None
        for moving in (True, False):
            matcher = self._matcher.cutting(moving)
            outlines, poses = matcher.by_outlines().cutting(moving), self.moments.halved(moving)
            supports = outlines.supports([pose.matrix for pose in poses])
            if max(supports) < _WORTH_REFINING:
                continue
            ranking = PoseRanking(matcher, self._options.models[0], self.ranking.start)
            ranking.consider(proposed([poses[int(np.argmax(supports))]]))
            self.ranking.tried += ranking.tried
            if ranking.best().support >= SIGNIFICANT:
                return ranking.best()
        return None

    def nearby(self) -> Pose:
        """Return the user's pose refined, or the best that turns much as the headers do."""
        ranking = self.ranking
        if self.start.route == "initial":
            ranking.consider(proposed([self.start]))
            return ranking.best() if ranking.best().support > SIGNIFICANT else ranking.start
        ranking.until_settled(PLAUSIBLE, self.proposals.near())
        return self._chosen(turns=False)

    def _chosen(self, turns: bool) -> Pose:
        """Where the insides of the images say nothing, go by outlines, and then by the headers."""
        ranking, start, matcher = self.ranking, self.start, self._matcher
        if (pose := ranking.choice(self._options.mirror)).support >= SIGNIFICANT:
            return pose
        near = self.moments.near(start)
        turned = self.moments.turned(np.eye(3)) if turns and not ranking.start.mirrored else []
        by_outline = PoseRanking(matcher.by_outlines(), self._options.models[0], ranking.start)
        by_outline.consider(proposed([start, *near, *turned]))
        if (pose := by_outline.choice()).support >= SIGNIFICANT:
            return Pose.of(pose.route, pose.matrix, matcher.evidence(pose.matrix))
        if matcher.world.broadcast(matcher.overlap(start.matrix) > _MOSTLY):
            return ranking.start
        return Pose(near[0].route, near[0].matrix)


def rival_poses(pair: ImagePair, options: Options, result: Array, start: Array) -> list[Pose]:
    """Search as the global stage would have, around a result that was found without it."""
    matcher = pair.matcher
    if matcher.blocks < FEWEST_BLOCKS:
        return []
    model = "affine" if options.deforms else options.models[-1]
    ranking = PoseRanking(matcher, model, Pose("result", result))
    ranking.consider([Proposal("result", result)])
    moments = MomentPoses(pair, options.scalable)
    _survey(ranking, Proposals(matcher, moments, Candidate("start", start)))
    return ranking.tried


def _survey(ranking: PoseRanking, proposals: Proposals) -> bool:
    """Look in all rotations and in the mirror, as far as need be. Tell whether turns were tried."""
    ranking.until_settled(CONVINCING, proposals.near())
    turned = not ranking.settled(CONVINCING)
    ranking.until_settled(CONVINCING, proposals.guessed())
    ranking.until_settled(PLAUSIBLE, proposals.turned())
    ranking.consider(proposals.reflections(ranking.best().matrix), finalists=1)
    sources = (proposals.near(True), proposals.guessed(True), proposals.turned(True))
    ranking.until_settled(PLAUSIBLE, *sources)
    return turned
