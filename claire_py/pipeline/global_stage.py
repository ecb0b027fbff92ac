"""The global stage: which pose the linear stages start from, and which others were in the running."""

from collections.abc import Callable
from typing import Any

import numpy as np

from claire_py.geometry import Array
from claire_py.global_search.search import Candidate
from claire_py.linear.alignment import Aligner
from claire_py.matching.evidence import SIGNIFICANT
from claire_py.matching.judge import Judge
from claire_py.pipeline.guesses import Guesses, from_headers
from claire_py.pipeline.options import Options
from claire_py.pipeline.pose import Pose, PoseSearch
from claire_py.pipeline.run import Run
from claire_py.pipeline.subject import Subject

MODELS = ("rigid", "similarity", "affine")


class GlobalStage:
    """Without `global` among the stages it looks only near the start, and the rest is for the verdict."""

    def __init__(
        self,
        subjects: tuple[Subject, Subject],
        judge: Judge,
        aligner: Callable[[], Aligner],
        options: Options,
        run: Run,
    ) -> None:
        self._subjects, self._judge, self._options, self._run = subjects, judge, options, run
        self._models = [stage for stage in options.stages if stage in MODELS] or ["similarity"]
        self._guesses = Guesses(*subjects, aligner, self._models != ["rigid"])
        self._search: PoseSearch | None = None

    def start(self, initial: Array | None) -> tuple[Pose, list[dict[str, Any]]]:
        """Return the pose to refine, and the stage's record if it was asked for."""
        options, began = self._options, self._run.seconds
        start = from_headers(*self._subjects) if initial is None else Candidate("initial", initial)
        search = PoseSearch(self._judge, self._guesses, self._models[0], start)
        if "global" not in options.stages:
            if initial is not None:
                return Pose(*start[:2]), []
            search.until_convinced(search.near())
            return self._chosen(search), []
        self._search = search
        search.survey(True, options.mirror)
        pose = self._chosen(search)
        self._run.tell("global", f"pose found from the {pose.route}")
        record = {
            "stage": "global",
            "route": pose.route,
            "score": pose.support,
            "certified": False,
            "searched_all_rotations": search.searched_all_rotations,
            "seconds": self._run.seconds - began,
        }
        return pose, [record]

    def _chosen(self, search: PoseSearch) -> Pose:
        """Where the insides of the images say nothing, go by outlines, and then by the headers."""
        pose, start = search.choice(self._options.mirror), search.start
        if pose.support >= _ENOUGH_TO_MOVE:
            return pose
        near = self._guesses.near(start)
        turned = self._guesses.turned(np.eye(3)) if search.searched_all_rotations else []
        judge = Judge(self._judge.fixed.outlined, self._judge.moving.outlined, self._run.world)
        outlines = PoseSearch(judge, self._guesses, self._models[0], start)
        outlines.consider([c._replace(score=0) for c in (start, *near, *turned)])
        if (pose := outlines.choice(False)).support >= SIGNIFICANT:
            return pose
        return Pose(*(start if self._judge.overlap(start.matrix) > 0.5 else near[0])[:2])

    def rivals(self, matrix: Array) -> list[Pose]:
        """Return the poses that the verdict sets beside the result."""
        search = self._search
        if search is None:
            model = "affine" if "diffeo" in self._options.stages else self._models[-1]
            search = PoseSearch(self._judge, self._guesses, model, Candidate("result", matrix))
            search.survey(False, False)
        return search.tried


_ENOUGH_TO_MOVE = 30.0
