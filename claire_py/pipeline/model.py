"""Chooses the model of the deformation: its metric, its regulariser, and where it starts."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from claire_py.geometry import Array, exponential, generators, homogeneous, move_points, polar
from claire_py.maps.mapping import Mapping
from claire_py.options import Options
from claire_py.pipeline import rules
from claire_py.pipeline.guides import GuidePair, Guides
from claire_py.pipeline.initial import InitialMap
from claire_py.pipeline.linear import LinearRecord
from claire_py.pipeline.pair import Pair
from claire_py.pipeline.records import Record
from claire_py.pipeline.rules import FLEXIBLE, LINEAR_FIT
from claire_py.pipeline.schedules import ModelChoice, usual_model
from claire_py.pipeline.trials import TrialResult, Trials
from claire_py.pose.evidence import SIGNIFICANT
from claire_py.pose.matcher import BlockMatcher
from claire_py.pose.search import FEWEST_BLOCKS
from claire_py.runtime.run import Run

_DEARER_IF_STILL = 1.2  # The objective undervalues a wall that stays, since the organ is larger.
_FIRM = 4 * SIGNIFICANT  # With less support, a fit may mistake deformation for stretch.
_NOTABLE_STRETCH = 0.1
_UNSEEN = 1e-3  # Of the largest singular value: motions along the axis show no more across it.


@dataclass(frozen=True, kw_only=True)
class ModelRecord(Record, ModelChoice):
    """same_contrast: None if nothing was compared. start: the matrix that won, if any was tried."""

    same_contrast: bool | None = None
    start: str | None = None

    def migrated(self, options: Options) -> Self:
        """A checkpoint without the model is from a run that had no yielding one."""
        return replace(self, model=self.model or usual_model(self.metric, options, may_yield=False))


@dataclass(frozen=True, kw_only=True)
class GuidesRecord(Record):
    """guide_metrics: of the two images, and of each guide's. freed: see `choice`."""

    guide_metrics: list[str]
    freed: bool

    def choice(self, chosen: ModelChoice, options: Options) -> ModelChoice:
        """Two images that call for caution must not hold back a guide that is sure of detail."""
        return ModelChoice("lncc", usual_model("lncc", options)) if self.freed else chosen


def choose(
    pair: Pair,
    so_far: Mapping,
    options: Options,
    fits: Sequence[LinearRecord],
    given: InitialMap,
    run: Run,
) -> tuple[Mapping, ModelRecord]:
    """Guess from how the aligned images agree, and then let short solves test that guess."""
    pair.require_overlap(so_far.matrix)
    misled = any(fit.fitted_by in ("ngf", "blocks") for fit in fits)
    metric = _guessed_metric(pair, so_far.matrix, misled)
    same = metric == "lncc"
    if options.metric == "auto":
        contrasts = "the same contrast" if same else "different contrasts"
        run.tell("input", f"the images seem to have {contrasts}, which suits {metric}")
    else:
        metric = options.metric
    cautious = metric in ("ngf", "mi") and options.beta is None
    guess = ModelRecord(metric, usual_model(metric, options), cautious=cautious, same_contrast=same)
    ours = options.metric in ("auto", "lncc") and options.model in ("auto", "yielding")
    linear_so_far = "bspline" not in options.stages and given.field is None
    if not (ours and "diffeo" in options.stages and linear_so_far):
        return so_far, guess
    if (tried := _by_trials(pair, so_far.matrix, guess, options, fits, given)) is None:
        return so_far, guess
    choice, start = tried
    news = f"the metric is {choice.metric}"
    if choice.cautious:
        news += "; the images differ in more than shape, so the map stays smooth"
    if start.name != LINEAR_FIT:
        news += f"; a start from the {start.name} does better than the linear fit"
    run.tell("trials", news)
    record = ModelRecord(
        **asdict(choice), same_contrast=same or not choice.cautious, start=start.name
    )
    return replace(so_far, matrix=start.matrix), record


def _guessed_metric(pair: Pair, matrix: Array, misled: bool) -> str:
    edges, blocks = pair.agreement(matrix), pair.matcher.evidence(matrix)
    polarity = blocks.polarity if blocks.support > SIGNIFICANT else None
    found = rules.Contrast(edges.edges, edges.polarity, polarity, misled)
    return pair.matcher.world.broadcast(rules.guess_metric(found))


class _Start(NamedTuple):
    """allowance: how many times as much as the linear fit it may cost, and still win."""

    name: str
    matrix: Array
    allowance: float = 1.0


def _by_trials(
    pair: Pair,
    matrix: Array,
    guess: ModelChoice,
    options: Options,
    fits: Sequence[LinearRecord],
    given: InitialMap,
) -> tuple[ModelChoice, _Start] | None:
    """Return None where trials can settle nothing."""
    matcher, trials = pair.matcher, Trials(pair)
    if matcher.blocks < FEWEST_BLOCKS:
        return None
    before, starts = matcher.evidence(matrix), [_Start(LINEAR_FIT, matrix)]
    if options.models and not given.settles_pose and np.linalg.det(matrix) > 0:
        starts += _other_starts(matcher, matrix, given.matrix, fits[-1].overruled)
    forced = options.metric != "auto" or options.model != "auto" or bool(options.beta)
    if forced and len(starts) == 1:
        return None
    if guess.metric == "lncc":
        results = trials.run([(start.matrix, FLEXIBLE) for start in starts])
        if forced or _stands(matcher, results[0]):
            costs = [one.cost / start.allowance for one, start in zip(results, starts, strict=True)]
            return FLEXIBLE, starts[int(np.argmin(costs))]
    if forced or before.support < SIGNIFICANT:
        return None
    matrix = _refitted(pair, matrix, fits[-1]) if fits else matrix
    choices = rules.cautious_candidates(before.polarity)
    residuals = [one.residual for one in trials.run([(matrix, choice) for choice in choices])]
    return rules.best_cautious(choices, residuals), _Start(LINEAR_FIT, matrix)


def _other_starts(
    matcher: BlockMatcher, matrix: Array, initial: Array | None, overruled: Sequence[Array]
) -> list[_Start]:
    """An organ that has moved leads a deformation to it by its outline. Nothing leads back to
    the wall that it slid along, so it is better to start from where that is.
    """
    starts = []
    name, given = ("headers", np.eye(4)) if initial is None else ("initial matrix", initial)
    if not matcher.differ(matrix, given) and matcher.support_apart(given, matrix) > SIGNIFICANT:
        starts.append(_Start(name, given, _DEARER_IF_STILL))
    if matcher.evidence(matrix).support >= _FIRM:
        return matcher.world.broadcast(starts)
    # So few blocks overrule a fit, or let it stand, as its rounding errors fall.
    supported = [fit for fit in overruled if matcher.evidence(fit).support >= SIGNIFICANT]
    starts += [_Start("overruled fit", fit) for fit in supported]
    if np.ptp(np.linalg.svdvals(matrix[:3, :3])) > _NOTABLE_STRETCH:
        centre, turn = matcher.points(matrix).mean(0), polar(matrix[:3, :3])[0]
        starts.append(
            _Start("rigid part", homogeneous(turn, move_points(matrix, centre) - turn @ centre))
        )
    return matcher.world.broadcast(starts)


def _stands(matcher: BlockMatcher, trial: TrialResult) -> bool:
    """Matching the blocks anew is dear, so it is done only if the residual leaves a doubt."""
    if (plain := trial.cost < np.inf and rules.flexible_by_residual(trial.residual)) is not None:
        return bool(plain)
    before, after = matcher.evidence(trial.matrix), trial.evidence(matcher)
    return rules.flexible_by_likeness(before.difference, after.difference, before.polarity)


def _refitted(pair: Pair, matrix: Array, fit: LinearRecord) -> Array:
    """Correlation took the contrasts for the same, and is biased since they are not."""
    if fit.fitted_by != "ncc":
        return matrix
    matcher, aligner = pair.matcher, pair.aligner
    thin = matcher.world.broadcast(matcher.thin(matrix))
    return aligner.fit(fit.stage, "ngf", matrix, aligner.fixed[0], thin).matrix


def correct_across_axis(
    pair: Pair, so_far: Mapping, options: Options, choice: ModelChoice
) -> tuple[Mapping, Record]:
    """With --along, correct the pose across the axis, where no deformation will make up for it.

    A distortion along one axis biases a linear fit in all of its numbers. A trial that may move
    things any way is not biased so. The matrix becomes the one that leaves it least to do across.
    """
    matrix, axis = so_far.matrix, pair.sources[1].file_grid.axis(options.along or "")
    across = np.eye(3) - np.outer(axis, axis) / (axis @ axis)
    basis = generators(options.models[-1], pair.fixed.grid)
    (trial,), points = Trials(pair).run([(matrix, choice)]), pair.matcher.points(matrix)
    rows = np.c_[points, np.ones(len(points))]
    left = (trial.mapping.move(points) - rows @ matrix[:3].T) @ across
    slopes = np.einsum("ai,kij,nj->nak", across, (matrix @ basis)[:, :3], rows)
    step = np.linalg.lstsq(slopes.reshape(-1, len(basis)), left.ravel(), rcond=_UNSEEN)[0]
    matrix = so_far.world.broadcast(matrix @ exponential(np.tensordot(step, basis, 1)))
    return replace(so_far, matrix=matrix), Record()


def choose_for_guides(
    pair: Pair, so_far: Mapping, options: Options, own: ModelChoice, guides: Guides, run: Run
) -> tuple[Mapping, GuidesRecord]:
    """Choose a metric for each further pair of images."""

    def metric_of(guide: GuidePair) -> str:
        if guide.labels is not None:
            return "ssd"
        if options.metric != "auto":
            return options.metric
        metric = _guessed_metric(Pair(guide[:2], pair.masks, run), so_far.matrix, misled=False)
        run.tell("guides", f"{guide.fixed.name} and {guide.moving.name} suit {metric}")
        return metric

    metrics = list(map(metric_of, guides.images))
    freed = options.metric == "auto" and bool({"lncc", "ssd"} & {*metrics})
    return so_far, GuidesRecord(guide_metrics=[own.metric, *metrics], freed=freed)
