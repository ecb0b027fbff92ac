"""How far to look for a pose, and what to go by where the blocks say nothing."""

import numpy as np

from claire_py.geometry import Array
from claire_py.global_search.search import Candidate
from claire_py.matching.evidence import SIGNIFICANT
from claire_py.options import Options
from claire_py.pair.pair import Pair
from claire_py.pose.contest import CONVINCING, PLAUSIBLE, Contest, Pose, outshines
from claire_py.pose.guesses import Guesses, from_headers
from claire_py.pose.proposals import Proposals, proposed

FEWEST_BLOCKS = 12  # With fewer, no pose can gather significant support.


class Scout:
    """A contest for the first linear model, from the user's matrix or else the headers'."""

    def __init__(self, pair: Pair, options: Options, initial: Array | None) -> None:
        start = from_headers(*pair.subjects) if initial is None else Candidate("initial", initial)
        self._judge, self._options, self.start = pair.judge, options, start
        self.guesses = Guesses(pair, options.scalable)
        self.proposals = Proposals(pair.judge, self.guesses, start)
        self.contest = Contest(pair.judge, options.models[0], Pose(start.route, start.matrix))

    def chosen(self, turns: bool) -> Pose:
        """Where the insides of the images say nothing, go by outlines, and then by the headers."""
        contest, start, judge = self.contest, self.start, self._judge
        if (pose := contest.choice(self._options.mirror)).support >= SIGNIFICANT:
            return pose
        near = self.guesses.near(start)
        turned = self.guesses.turned(np.eye(3)) if turns and not contest.start.mirrored else []
        by_outline = Contest(judge.by_outlines(), self._options.models[0], contest.start)
        by_outline.consider(proposed([start, *near, *turned]))
        if (pose := by_outline.choice()).support >= SIGNIFICANT:
            return Pose.judged(pose.route, pose.matrix, judge.evidence(pose.matrix))
        if judge.world.broadcast(judge.overlap(start.matrix) > 0.5):
            return contest.start
        return Pose(near[0].route, near[0].matrix)


def survey(contest: Contest, proposals: Proposals) -> bool:
    """Look in all rotations and in the mirror, as far as need be. Tell whether turns were tried."""
    contest.until_settled(CONVINCING, proposals.near())
    turned = not contest.settled(CONVINCING)
    contest.until_settled(CONVINCING, proposals.guessed())
    contest.until_settled(PLAUSIBLE, proposals.turned())
    contest.consider(proposals.reflections(contest.best().matrix), finalists=1)
    sources = (proposals.near(True), proposals.guessed(True), proposals.turned(True))
    contest.until_settled(PLAUSIBLE, *sources)
    if outshines(contest.best(mirrored=True), contest.best(mirrored=False)):
        # A symmetric body that was found in the mirror is there without it too.
        contest.consider(proposals.reflections(contest.best(mirrored=True).matrix), finalists=1)
    return turned
