"""The global stage: the pose that the linear stages start from, and the others in the running."""

from collections.abc import Callable
from typing import Any

import numpy as np

from claire_py.geometry import Array, about
from claire_py.global_search import certificate
from claire_py.global_search.search import Candidate
from claire_py.linear.alignment import Aligner
from claire_py.matching.evidence import SIGNIFICANT
from claire_py.matching.judge import Judge
from claire_py.pipeline.guesses import Guesses, from_headers
from claire_py.pipeline.options import Options
from claire_py.pipeline.pose import CONVINCING, PLAUSIBLE, Contest, Pose, outshines
from claire_py.pipeline.proposals import Proposal, Proposals, proposed
from claire_py.pipeline.run import Run
from claire_py.pipeline.subject import Subject

_FEWEST_BLOCKS = 12  # With fewer, no pose can gather significant support.


class GlobalStage:
    """Without `global` among the stages, only the verdict gets to see poses far from the start."""

    def __init__(
        self,
        subjects: tuple[Subject, Subject],
        judge: Judge,
        aligner: Callable[[], Aligner],
        options: Options,
        run: Run,
    ) -> None:
        self._subjects, self._judge, self._options, self._run = subjects, judge, options, run
        self._aligner, self._models = aligner, options.models or ("affine",)
        self._guesses = Guesses(*subjects, aligner, scalable=self._models != ("rigid",))
        self._surveyed: Contest | None = None
        self._given = False

    def start(self, initial: Array | None) -> tuple[Pose, list[dict[str, Any]]]:
        """Return the pose to refine, and the stage's record if it was asked for."""
        options, began = self._options, self._run.seconds
        self._given = initial is not None
        start = from_headers(*self._subjects) if initial is None else Candidate("initial", initial)
        contest = Contest(self._judge, self._models[0], Pose(start.route, start.matrix))
        proposals = Proposals(self._judge, self._guesses, start)
        if not options.models:
            return Pose("", np.eye(4) if initial is None else initial), []
        if "global" not in options.stages and initial is not None:
            contest.consider(proposed([start]))
            return contest.best() if contest.best().support > SIGNIFICANT else contest.start, []
        if "global" not in options.stages:
            contest.until_settled(PLAUSIBLE, proposals.near())
            return self._chosen(contest, start, turns=False), []
        hopeful, self._surveyed = self._judge.blocks >= _FEWEST_BLOCKS, contest
        turned = hopeful and _survey(contest, proposals)
        for mirrored in (False, True)[: 1 + options.mirror]:
            if hopeful and contest.best().support < 1.5 * SIGNIFICANT:
                contest.until_settled(PLAUSIBLE, proposals.exhaustive(mirrored))
        pose, bounds = self._chosen(contest, start, turns=True), {"certified": False}
        if options.certify:
            pose, bounds = self._certified(contest, pose)
        self._run.tell("global", f"pose found from the {pose.route}" + ", mirrored" * pose.mirrored)
        record = {"route": pose.route, "score": pose.support, "searched_all_rotations": turned}
        return pose, [{"stage": "global", **record, **bounds, "seconds": self._run.seconds - began}]

    def seed(self, pose: Pose) -> Array:
        """Return where a fit to the intensities should start.

        It has many shallow minima, and finds a better one from its own coarse similarity than
        from the blocks' affine map, if that similarity is the same pose.
        """
        judge, start = self._judge, from_headers(*self._subjects)
        if (
            self._given
            or pose.mirrored
            or not pose.reaches(PLAUSIBLE)
            or self._models[-1] != "affine"
        ):
            return pose.matrix
        near = self._guesses.near(start)[0].matrix
        same = not judge.differ(pose.matrix, near)
        return near if same and judge.evidence(near).support > 0.4 * pose.support else pose.matrix

    def rivals(self, start: Array, result: Array) -> list[Pose]:
        """Return the poses that the verdict sets beside the linear stages' result."""
        if self._surveyed is not None:
            return self._surveyed.tried
        if self._judge.blocks < _FEWEST_BLOCKS:
            return []
        model = "affine" if self._options.deforms else self._models[-1]
        contest = Contest(self._judge, model, Pose("result", result))
        contest.consider([Proposal("result", result)])
        _survey(contest, Proposals(self._judge, self._guesses, Candidate("start", start)))
        return contest.tried

    def _chosen(self, contest: Contest, start: Candidate, turns: bool) -> Pose:
        """Where the insides of the images say nothing, go by outlines, and then by the headers."""
        pose, judge = contest.choice(self._options.mirror), self._judge
        if pose.support >= SIGNIFICANT:
            return pose
        near = self._guesses.near(start)
        turned = self._guesses.turned(np.eye(3)) if turns and not contest.start.mirrored else []
        by_outline = Contest(judge.by_outlines(), self._models[0], contest.start)
        by_outline.consider(proposed([start, *near, *turned]))
        if (pose := by_outline.choice()).support >= SIGNIFICANT:
            return Pose.judged(pose.route, pose.matrix, judge.evidence(pose.matrix))
        if judge.world.broadcast(judge.overlap(start.matrix) > 0.5):
            return contest.start
        return Pose(near[0].route, near[0].matrix)

    def _certified(self, contest: Contest, pose: Pose) -> tuple[Pose, dict[str, Any]]:
        """The bound is on the atom model's distance, so its pose too must pass the judge."""
        run, (fixed, moving) = self._run, self._guesses.bodies(certificate.VOXELS)
        run.tell("global", "bounding all poses, which takes up to some minutes")
        matrix, bounds = certificate.certified(
            fixed, moving, pose.matrix, run.world, self._aligner().device
        )
        if not bounds["certified"]:
            run.warn(f"the global bound did not close; its gap is {bounds['gap']:.0%}")
        if self._models[0] == "rigid":
            matrix = matrix @ about(fixed.centre, fixed.grid.scaling(1 / fixed.grid.growth(matrix)))
        contest.consider([Proposal("global bound", matrix)])
        choice = contest.choice(self._options.mirror)
        changed = choice.route == "global bound" and choice.support >= SIGNIFICANT
        changed = changed and self._judge.differ(pose.matrix, choice.matrix)
        pose = choice if changed else pose
        return pose, bounds | {
            "changed_pose": changed,
            "same_pose": not self._judge.differ(pose.matrix, matrix),
        }


def _survey(contest: Contest, proposals: Proposals) -> bool:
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
