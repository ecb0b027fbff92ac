"""The rigid, similarity and affine stages, each of which fits the model of its name."""

from dataclasses import dataclass, replace

import numpy as np

from claire_py.geometry import Array, size_text
from claire_py.linear.alignment import weighted_size
from claire_py.linear.measures import FORMULAS
from claire_py.matching.evidence import SIGNIFICANT
from claire_py.matching.judge import Judge, Polished
from claire_py.pair.pair import Pair
from claire_py.pose.contest import PLAUSIBLE
from claire_py.pose.guesses import Guesses, from_headers
from claire_py.report.contents import Trace
from claire_py.stages.records import Optimised
from claire_py.stages.stage import Stage
from claire_py.stages.start import Start
from claire_py.transport.mapping import Mapping

_MOST_DIFFERENCE_IF_ALIKE = 0.3  # A correlation of 0.85.
_ENOUGH_BEFORE_ANOTHER_STAGE = 60_000
_FEWEST_FOR_A_HISTOGRAM = 150
_LEAST_SUPPORT_KEPT = 0.75
_MOST_BLIND_STRETCH = 2.0
_LANDMARK_SLACK = {False: 0.01, True: 0.05}  # Of the longest side.


@dataclass(frozen=True, kw_only=True)
class Fitted(Optimised):
    """start: how the pose was found. fitted_by: `metric`, or "blocks" if they overruled it.

    overruled: the matrix of the first fit, if they did.
    """

    metric: str
    start: str
    fitted_by: str | None = None
    overruled: list[list[float]] | None = None


class LinearStage(Stage):
    gives = Fitted

    def wanted(self) -> bool:
        return self.name in self.job.options.models

    def run(self, pair: Pair, so_far: Mapping) -> tuple[Mapping, Fitted]:
        seed = self._seed(pair, so_far.matrix)
        pair.require_overlap(so_far.matrix)
        began = self.job.run.seconds
        matrix, record = self._judged_fit(pair, so_far.matrix, seed)
        return replace(so_far, matrix=matrix), replace(record, seconds=self.job.run.seconds - began)

    def _seed(self, pair: Pair, matrix: Array) -> Array:
        """Return where the first fit to the intensities should start.

        It has many shallow minima, and finds a better one from its own coarse similarity than
        from the blocks' affine map, if that similarity is the same pose.
        """
        options, pose, judge = self.job.options, self.job.records.last(Start).pose, pair.judge
        if (
            self.name != options.models[0]
            or options.models[-1] != "affine"
            or self.job.initial is not None
            or pair is not pair.whole
            or pose.mirrored
            or not pose.reaches(PLAUSIBLE)
        ):
            return matrix
        near = Guesses(pair, options.scalable).near(from_headers(*pair.subjects))[0].matrix
        same = not judge.differ(matrix, near)
        return near if same and judge.evidence(near).support > 0.4 * pose.support else matrix

    def _judged_fit(self, pair: Pair, start: Array, seed: Array) -> tuple[Array, Fitted]:
        """Coarse levels reach far, but may lose a pose that rests on detail. Then try the finest
        alone, by its edges if the metric is ours to choose; and then leave it to the blocks.
        """
        metric = self.job.options.metric if self.job.options.metric in FORMULAS else "auto"
        judge, everything = pair.judge, len(pair.aligner.fixed) - 1
        thin = judge.world.broadcast(judge.thin(start))
        tries = (metric, everything, seed), ("ngf" if metric == "auto" else metric, 0, start)
        overruled = None
        for measure, coarsest, origin in tries:
            matrix, record = self._fit(pair, measure, coarsest, origin, thin)
            strays = self._leaves_landmarks(judge, start, matrix)
            if not strays and _credible(judge, start, matrix, metric == "auto"):
                return matrix, replace(record, overruled=overruled)
            overruled = overruled or (None if strays else matrix.tolist())
            witnesses = "landmarks" if strays else "blocks"
            self.job.run.tell(
                self.name, f"the {witnesses} do not bear out the fit by {record.metric}"
            )
        if (evidence := judge.evidence(start)).support >= SIGNIFICANT:
            first = evidence.scales.index(evidence.strongest)
            polished = judge.polished(Polished(start), self.name, first, len(judge.scales))
            start = judge.world.broadcast(polished.matrix)
        return start, replace(record, fitted_by="blocks", converged=True, overruled=overruled)

    def _leaves_landmarks(self, judge: Judge, start: Array, fitted: Array) -> bool:
        """Clicks are rough, so a fit that the blocks bear out may go further from them."""
        if (marks := self.job.guides.landmarks) is None:
            return False
        slack = _LANDMARK_SLACK[judge.evidence(fitted).support >= SIGNIFICANT]
        most = 1.5 * marks.error(start) + slack * judge.fixed.grid.longest_side
        return judge.world.broadcast(marks.error(fitted) > most)

    def _fit(
        self, pair: Pair, metric: str, coarsest: int, matrix: Array, thin: Array | None
    ) -> tuple[Array, Fitted]:
        model, levels, traces = self.name, pair.aligner.fixed, list[Trace]()
        middle = levels.index(pair.aligner.level_near(_ENOUGH_BEFORE_ANOTHER_STAGE))
        chosen, last = metric, model == self.job.options.models[-1]
        if metric == "auto":
            chosen = "mi" if weighted_size(levels[0]) > _FEWEST_FOR_A_HISTOGRAM else "ncc"
        if metric == "ngf":  # Coarse images have few edges.
            coarsest = min(coarsest, middle)
        for number in range(coarsest, -1 if last else min(coarsest, middle) - 1, -1):
            if (
                metric == "auto"
                and model == "affine"
                and number == min(coarsest, middle - 1)
                and _alike(pair, matrix)
            ):
                chosen = "ncc"
            fit = pair.aligner.fit(model, chosen, matrix, levels[number], thin)
            matrix, shape, steps = fit.matrix, levels[number].grid.shape, len(fit.values) - 1
            news = f"{size_text(shape)}: {chosen} {fit.value:.5g} after {steps} steps"
            self.job.run.tell(model, news)
            if fit.overlap:
                traces.append({"shape": list(shape), "objective": fit.values, "steps": steps})
        return matrix, Fitted(
            stage=model,
            seconds=0.0,
            levels=traces,
            converged=fit.converged,
            metric=chosen,
            start=self.job.records.last(Start).pose.route,
            fitted_by=chosen,
        )


def _credible(judge: Judge, start: Array, fitted: Array, chosen_for_user: bool) -> bool:
    """A fit must keep the start's support. With none to go by, it must not crush the image,
    nor leave the start far behind unless outlines match or the user chose the metric.
    """
    before, after = (judge.evidence(matrix).support for matrix in (start, fitted))
    if max(before, after) >= SIGNIFICANT:
        return after > _LEAST_SUPPORT_KEPT * before
    stretches = np.linalg.svd(np.linalg.solve(start, fitted)[:3, :3])[1]
    if max(stretches[0], 1 / stretches[-1], stretches[0] / stretches[-1]) > _MOST_BLIND_STRETCH:
        return False
    strays = chosen_for_user and judge.differ(start, fitted)
    return not strays or judge.by_outlines().evidence(fitted).support >= SIGNIFICANT


def _alike(pair: Pair, matrix: Array) -> bool:
    """Correlation aligns such images better; inside a mask, it follows a few bright voxels."""
    if pair.fixed.mask is not None or pair.moving.mask is not None:
        return False
    found = pair.agreement(matrix)
    return found.same_contrast and found.squared_difference < _MOST_DIFFERENCE_IF_ALIKE
