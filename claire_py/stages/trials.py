"""Lets short solves settle where the diffeomorphic stage starts, and how far it may go."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from claire_py.geometry import Array, homogeneous, move_points
from claire_py.matching.evidence import SIGNIFICANT
from claire_py.matching.judge import Judge
from claire_py.pair.pair import Pair
from claire_py.pose.scout import FEWEST_BLOCKS
from claire_py.solving.presets import Manner
from claire_py.solving.trials import Outcome, Trials
from claire_py.stages.linear import Fitted
from claire_py.stages.metric import Choice
from claire_py.stages.stage import Stage
from claire_py.transport.mapping import Mapping

LINEAR = "linear fit"

_FREE = Manner("lncc", "yielding")
_STIFFEST = Manner("ngf", "elastic", 30.0, cautious=True)
_CAUTIOUS = (
    Manner("ngf", "elastic", cautious=True),
    Manner("mi", "elastic", cautious=True),
    _STIFFEST,
    Manner("lncc", "elastic", cautious=True),
)
_MIXED, _ONE_SIDED = 0.5, 0.85  # Polarities.
_CLEAR_GAIN, _NO_GAIN, _CLEAR_LOSS = 0.93, 0.99, 1.1  # Residuals.
_MOST_DIFFERENCE_OF_COPIES = 0.25
_LEAST_GAIN, _DOUBT = 0.1, 0.25
_FIRM = 4 * SIGNIFICANT
_DEARER_IF_STILL = 1.2


@dataclass(frozen=True, kw_only=True)
class Tried(Choice):
    """start: the name of the matrix that won."""

    start: str = LINEAR


class _Start(NamedTuple):
    """allowance: how many times as much as the linear fit it may cost, and still win."""

    name: str
    matrix: Array
    allowance: float = 1.0


class TrialStage(Stage):
    gives = Tried

    def wanted(self) -> bool:
        options = self.job.options
        ours = options.metric in ("auto", "lncc") and options.model in ("auto", "yielding")
        linear_so_far = "bspline" not in options.stages and self.job.bend is None
        return ours and "diffeo" in options.stages and linear_so_far

    def run(self, pair: Pair, so_far: Mapping) -> tuple[Mapping, Tried]:
        found, matrix, judge = (
            Tried(**vars(self.job.records.last(Choice))),
            so_far.matrix,
            pair.judge,
        )
        if judge.blocks < FEWEST_BLOCKS:
            return so_far, found
        options, trials, before = self.job.options, Trials(pair), judge.evidence(matrix)
        must_be_free = options.metric != "auto" or options.model != "auto" or bool(options.beta)
        starts = self._starts(judge, matrix)
        if must_be_free and len(starts) == 1:
            return so_far, found
        if before.polarity > _ONE_SIDED or found.metric == "lncc":
            outcomes = trials.run([(start.matrix, _FREE) for start in starts])
            if must_be_free or _borne_out(judge, outcomes[0]):
                costs = [o.cost / s.allowance for o, s in zip(outcomes, starts, strict=True)]
                start = starts[int(np.argmin(costs))]
                return replace(so_far, matrix=start.matrix), self._told(found, _FREE, start.name)
        if must_be_free or before.support < SIGNIFICANT:
            return so_far, found
        matrix = self._refitted(pair, matrix)
        manners = [one for one in _CAUTIOUS if one.metric != "lncc" or before.polarity > _MIXED]
        residuals = [o.residual for o in trials.run([(matrix, manner) for manner in manners])]
        best = manners[int(np.argmin(residuals))] if min(residuals) < _NO_GAIN else _STIFFEST
        return replace(so_far, matrix=matrix), self._told(found, best, LINEAR)

    def _told(self, found: Tried, manner: Manner, start: str) -> Tried:
        news = f"the metric is {manner.metric}"
        if manner.cautious:
            news += "; the images differ in more than shape, so the map stays smooth"
        if start != LINEAR:
            news += f"; a start from the {start} does better than the linear fit"
        self.job.run.tell(self.name, news)
        same = found.same_contrast if manner.cautious else True
        return replace(found, **manner._asdict(), same_contrast=same, start=start)

    def _starts(self, judge: Judge, matrix: Array) -> list[_Start]:
        """Return the linear fit, and its rivals.

        An organ that has moved leads a deformation to it by its outline. Nothing leads back to
        the wall that it slid along, so it is better to start from where that is.
        """
        starts, initial = [_Start(LINEAR, matrix)], self.job.initial
        if not self.job.options.models or self.job.posed or np.linalg.det(matrix) < 0:
            return starts
        name, given = ("headers", np.eye(4)) if initial is None else ("initial matrix", initial)
        if not judge.differ(matrix, given) and judge.support_apart(given, matrix) > SIGNIFICANT:
            starts.append(_Start(name, given, _DEARER_IF_STILL))
        if judge.evidence(matrix).support >= _FIRM:
            return judge.world.broadcast(starts)
        # With little to go by, the blocks may overrule a good fit, and any fit may mistake
        # deformation for stretch.
        for fit in self.job.records.of(Fitted)[-1:]:
            if fit.overruled and judge.evidence(np.array(fit.overruled)).support >= SIGNIFICANT:
                starts.append(_Start("overruled fit", np.array(fit.overruled)))
        left, stretches, right = np.linalg.svd(matrix[:3, :3])
        if np.ptp(stretches) > 0.1:
            centre, turn = judge.points(matrix).mean(0), left @ right
            rigid = homogeneous(turn, move_points(matrix, centre) - turn @ centre)
            starts.append(_Start("rigid part", rigid))
        return judge.world.broadcast(starts)

    def _refitted(self, pair: Pair, matrix: Array) -> Array:
        """Correlation took the contrasts for the same, and is biased since they are not."""
        fits, judge = self.job.records.of(Fitted), pair.judge
        if not fits or fits[-1].fitted_by != "ncc":
            return matrix
        thin = judge.world.broadcast(judge.thin(matrix))
        edges = pair.aligner.fit(fits[-1].stage, "ngf", matrix, pair.aligner.fixed[0], thin).matrix
        return edges if judge.upholds(matrix, lambda x: move_points(edges, x)) else matrix


def _borne_out(judge: Judge, free: Outcome) -> bool:
    """Tell whether a free deformation has found differences of shape, and not of contrast.

    It must not take blocks from the places that they had found themselves. And it takes them
    there; or the images are copies; or they were out of reach, and now look much more alike.
    """
    if free.cost == np.inf or free.residual > _CLEAR_LOSS:
        return False
    if free.residual < _CLEAR_GAIN:
        return True
    before, difference = judge.evidence(free.matrix), free.evidence(judge).difference
    if difference < _MOST_DIFFERENCE_OF_COPIES:
        return True
    # Freedom makes any images look somewhat alike, so ask more where edges differ in their sides.
    return difference < min(before.difference - _LEAST_GAIN, before.polarity - _DOUBT)
