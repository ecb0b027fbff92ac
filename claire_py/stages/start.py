"""Without the global stage: a pose near the user's matrix or landmarks, or near the headers'."""

from dataclasses import dataclass, field, replace

import numpy as np

from claire_py.matching.evidence import SIGNIFICANT
from claire_py.pair.pair import Pair
from claire_py.pose.contest import PLAUSIBLE, Pose
from claire_py.pose.proposals import proposed
from claire_py.pose.scout import Scout
from claire_py.stages.records import UNSTORED, Record
from claire_py.stages.stage import Stage
from claire_py.transport.mapping import Mapping

_UNMOVED = Pose("", np.eye(4))


@dataclass(frozen=True, kw_only=True)
class Start(Record):
    """pose: what the linear stages refine. tried: all poses, if all rotations had their chance."""

    pose: Pose = field(default=_UNMOVED, metadata=UNSTORED)
    tried: list[Pose] | None = field(default=None, metadata=UNSTORED)


class StartStage(Stage):
    gives = Start

    def wanted(self) -> bool:
        return "global" not in self.job.options.stages or self.job.posed

    def run(self, pair: Pair, so_far: Mapping) -> tuple[Mapping, Start]:
        pose = self._pose(pair)
        if self.job.posed:
            pose = replace(pose, route="landmarks")
            self.job.run.tell(self.name, "pose found from the landmarks")
        return replace(so_far, matrix=pose.matrix), Start(pose=pose)

    def _pose(self, pair: Pair) -> Pose:
        options, initial = self.job.options, self.job.initial
        if not options.models:
            return Pose("", np.eye(4) if initial is None else initial)
        scout = Scout(pair, options, initial)
        contest = scout.contest
        if initial is not None:
            contest.consider(proposed([scout.start]))
            return contest.best() if contest.best().support > SIGNIFICANT else contest.start
        contest.until_settled(PLAUSIBLE, scout.proposals.near())
        return scout.chosen(turns=False)
