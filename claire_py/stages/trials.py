"""Lets short solves settle where the diffeomorphic stage starts, and how far it may go."""

from dataclasses import dataclass, replace

import numpy as np

from claire_py.geometry import Array, homogeneous, move_points
from claire_py.matching.evidence import SIGNIFICANT, Evidence
from claire_py.matching.judge import Judge
from claire_py.pair.pair import Pair
from claire_py.pose.scout import FEWEST_BLOCKS
from claire_py.solving.presets import Manner
from claire_py.solving.trials import Outcome, Trials
from claire_py.stages.linear import Fitted
from claire_py.stages.metric import Choice
from claire_py.stages.stage import Stage
from claire_py.transport.mapping import Mapping

_FREE = Manner("lncc", "yielding")
_STIFFEST = Manner("ngf", "elastic", 30.0, cautious=True)
_CAUTIOUS = (
    Manner("ngf", "elastic", cautious=True),
    Manner("mi", "elastic", cautious=True),
    _STIFFEST,
    Manner("lncc", "elastic", cautious=True),
)
_MIXED, _ONE_SIDED = 0.5, 0.9  # Polarities.
_MOST_RESIDUAL, _NO_GAIN = 0.95, 0.99
_MOST_DIFFERENCE_OF_COPIES = 0.25
_MOST_DIFFERENCE, _LEAST_GAIN = 2 / 3, 0.1
_FIRM = 4 * SIGNIFICANT
_DEARER_IF_STILL = 1.2


@dataclass(frozen=True, kw_only=True)
class Tried(Choice):
    """start: which matrix won, if not the linear stages': "headers" or "rigid"."""

    start: str | None = None


class TrialStage(Stage):
    gives = Tried

    def wanted(self) -> bool:
        options = self.job.options
        ours = options.metric in ("auto", "lncc") and options.model in ("auto", "yielding")
        return ours and "diffeo" in options.stages and "bspline" not in options.stages

    def run(self, pair: Pair, so_far: Mapping) -> tuple[Mapping, Tried]:
        guess, matrix, judge = self.job.records.last(Choice), so_far.matrix, pair.judge
        found = Tried(**vars(guess))
        if judge.blocks < FEWEST_BLOCKS:
            return so_far, found
        trials, before, options = Trials(pair), judge.evidence(matrix), self.job.options
        may_differ = options.metric == options.model == "auto" and options.beta is None
        starts, free = self._starts(judge, matrix), None
        if not may_differ and not starts:
            return so_far, found
        if before.polarity > _MIXED or guess.metric == "lncc":
            matrices = [matrix, *(start for start, _ in starts.values())]
            free, *others = trials.run([(start, _FREE) for start in matrices])
            if not may_differ or _borne_out(before, free):
                costs = {None: free.cost} | {
                    name: other.cost / starts[name][1]
                    for name, other in zip(starts, others, strict=True)
                }
                start = min(costs, key=costs.__getitem__)
                found = self._told(found, _FREE, start)
                return replace(so_far, matrix=starts[start][0]) if start else so_far, found
        if before.support < SIGNIFICANT:
            return so_far, found
        matrix = self._refitted(pair, matrix)
        manners = [one for one in _CAUTIOUS if one.metric != "lncc" or before.polarity > _MIXED]
        outcomes = trials.run([(matrix, manner) for manner in manners])
        residuals = [outcome.residual for outcome in outcomes]
        best = manners[int(np.argmin(residuals))] if min(residuals) < _NO_GAIN else _STIFFEST
        return replace(so_far, matrix=matrix), self._told(found, best, None)

    def _told(self, found: Tried, manner: Manner, start: str | None) -> Tried:
        news = f"the metric is {manner.metric}"
        if manner.cautious:
            news += "; the images differ in more than shape, so the map stays smooth"
        if start:
            news += f"; the {start} start does better than the linear fit"
        self.job.run.tell(self.name, news)
        same = found.same_contrast if manner.cautious else True
        return replace(found, **manner._asdict(), same_contrast=same, start=start)

    def _starts(self, judge: Judge, matrix: Array) -> dict[str, tuple[Array, float]]:
        """Return the linear fit's rivals, each with how much more than that it may cost.

        An organ that has moved leads a deformation to it by its outline. Nothing leads back to
        the wall that it slid along, so it is better to start from where that is.
        """
        if not self.job.options.models or np.linalg.det(matrix) < 0:
            return {}
        starts, given = {}, np.eye(4) if self.job.initial is None else self.job.initial
        if not judge.differ(matrix, given) and judge.support_apart(given, matrix) > SIGNIFICANT:
            starts["headers"] = given, _DEARER_IF_STILL
        left, stretches, right = np.linalg.svd(matrix[:3, :3])
        # With little to go by, an affine fit mistakes deformation for stretch.
        if judge.evidence(matrix).support < _FIRM and np.ptp(stretches) > 0.1:
            centre, turn = judge.points(matrix).mean(0), left @ right
            starts["rigid"] = homogeneous(turn, move_points(matrix, centre) - turn @ centre), 1.0
        return judge.world.broadcast(starts)

    def _refitted(self, pair: Pair, matrix: Array) -> Array:
        """Correlation took the contrasts for the same, and is biased since they are not."""
        fits, judge = self.job.records.of(Fitted), pair.judge
        if not fits or fits[-1].fitted_by != "ncc":
            return matrix
        thin = judge.world.broadcast(judge.thin(matrix))
        edges = pair.aligner.fit(fits[-1].stage, "ngf", matrix, pair.aligner.fixed[0], thin).matrix
        return edges if judge.upholds(matrix, lambda x: move_points(edges, x)) else matrix


def _borne_out(before: Evidence, free: Outcome) -> bool:
    """Tell whether a free deformation has found differences of shape, and not of contrast.

    It takes blocks to the places that they had found themselves; or the images are copies; or
    they were out of the blocks' reach, and now look much more alike.
    """
    if free.evidence is None or free.cost == np.inf:
        return False
    difference = free.evidence.difference
    if free.residual < _MOST_RESIDUAL or difference < _MOST_DIFFERENCE_OF_COPIES:
        return True
    much_better = difference < min(_MOST_DIFFERENCE, before.difference - _LEAST_GAIN)
    return much_better and before.polarity > _ONE_SIDED
