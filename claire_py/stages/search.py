"""The global stage: the best pose among all rotations, scales and shifts."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from claire_py.geometry import about
from claire_py.global_search import certificate
from claire_py.matching.evidence import SIGNIFICANT
from claire_py.pair.pair import Pair
from claire_py.pose.contest import PLAUSIBLE, Pose
from claire_py.pose.proposals import Proposal
from claire_py.pose.scout import FEWEST_BLOCKS, Scout, survey
from claire_py.stages.records import Entry
from claire_py.stages.stage import Stage
from claire_py.stages.start import Start
from claire_py.transport.mapping import Mapping


@dataclass(frozen=True, kw_only=True)
class Searched(Start, Entry):
    """score: the pose's support. The fields from `certified` on are those of --certify."""

    route: str
    score: float
    searched_all_rotations: bool
    certified: bool = False
    distance: float | None = None
    lower_bound: float | None = None
    gap: float | None = None
    iterations: int | None = None
    changed_pose: bool | None = None
    same_pose: bool | None = None


class SearchStage(Stage):
    gives = Searched

    def wanted(self) -> bool:
        return super().wanted() and not self.job.posed

    def run(self, pair: Pair, so_far: Mapping) -> tuple[Mapping, Searched]:
        run, options = self.job.run, self.job.options
        began, scout = run.seconds, Scout(pair, options, self.job.initial)
        contest, hopeful = scout.contest, pair.judge.blocks >= FEWEST_BLOCKS
        turned = hopeful and survey(contest, scout.proposals)
        for mirrored in (False, True)[: 1 + options.mirror]:
            if hopeful and contest.best().support < 1.5 * SIGNIFICANT:
                contest.until_settled(PLAUSIBLE, scout.proposals.exhaustive(mirrored))

        def record_of(pose: Pose) -> Searched:
            return Searched(
                stage=self.name,
                seconds=run.seconds - began,
                pose=pose,
                tried=contest.tried,
                route=pose.route,
                score=pose.support,
                searched_all_rotations=turned,
            )

        pose = scout.chosen(turns=True)
        record = (
            self._certified(pair, scout, pose, record_of) if options.certify else record_of(pose)
        )
        pose = record.pose
        run.tell(self.name, f"pose found from the {pose.route}" + ", mirrored" * pose.mirrored)
        return replace(so_far, matrix=pose.matrix), record

    def _certified(
        self, pair: Pair, scout: Scout, pose: Pose, record_of: Callable[[Pose], Searched]
    ) -> Searched:
        """The bound is on the atom model's distance, so its pose too must pass the judge."""
        run, options, judge = self.job.run, self.job.options, pair.judge
        fixed, moving = scout.guesses.bodies(certificate.VOXELS)
        run.tell(self.name, "bounding all poses, which takes up to some minutes")
        matrix, bound = certificate.certified(fixed, moving, pose.matrix, run.world, run.backend)
        if not bound.certified:
            run.warn(f"the global bound did not close; its gap is {bound.gap:.0%}")
        if options.models[0] == "rigid":
            matrix = matrix @ about(fixed.centre, fixed.grid.scaling(1 / fixed.grid.growth(matrix)))
        scout.contest.consider([Proposal("global bound", matrix)])
        choice = scout.contest.choice(options.mirror)
        changed = choice.route == "global bound" and choice.support >= SIGNIFICANT
        changed = changed and judge.differ(pose.matrix, choice.matrix)
        pose = choice if changed else pose
        return replace(
            record_of(pose),
            certified=bound.certified,
            distance=bound.value,
            lower_bound=bound.lower_bound,
            gap=bound.gap,
            iterations=bound.cells,
            changed_pose=changed,
            same_pose=not judge.differ(pose.matrix, matrix),
        )
