"""Finds the poses that the verdict will set beside the result."""

from dataclasses import dataclass

import numpy as np

from claire_py.geometry import Array
from claire_py.global_search.search import Candidate
from claire_py.pair.pair import Pair
from claire_py.pose.contest import Contest, Pose, StoredPose
from claire_py.pose.guesses import Guesses
from claire_py.pose.proposals import Proposal, Proposals
from claire_py.pose.scout import FEWEST_BLOCKS, survey
from claire_py.stages.records import Record
from claire_py.stages.stage import Stage
from claire_py.stages.start import Start
from claire_py.stages.view import View
from claire_py.transport.mapping import Mapping


@dataclass(frozen=True, kw_only=True)
class Rivals(Record):
    poses: list[StoredPose]


class RivalsStage(Stage):
    """Without the global stage, only the verdict gets to see poses far from the start."""

    gives = Rivals

    def run(self, pair: Pair, so_far: Mapping) -> tuple[Mapping, Rivals]:
        tried = self.job.records.last(Start).tried
        poses = self.surveyed(pair.whole, so_far.matrix) if tried is None else tried
        return so_far, Rivals(poses=[pose.stored() for pose in poses])

    def surveyed(self, pair: Pair, result: Array) -> list[Pose]:
        options, judge, view = self.job.options, pair.judge, self.job.records.last(View).view
        if judge.blocks < FEWEST_BLOCKS:
            return []
        model = "affine" if options.deforms else options.models[-1]
        contest = Contest(judge, model, Pose("result", result))
        contest.consider([Proposal("result", result)])
        start = Candidate("start", result if view is None else np.array(view))
        survey(contest, Proposals(judge, Guesses(pair, options.scalable), start))
        return contest.tried
