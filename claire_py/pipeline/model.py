"""Chooses the model of the deformation: its metric, its regulariser, and where it starts."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Self

import numpy as np

from claire_py.fields.volume import Volume
from claire_py.geometry import Array, exponential, generators
from claire_py.maps.mapping import Mapping
from claire_py.options import Options
from claire_py.pipeline import rules
from claire_py.pipeline.guides import GuidePair, Guides
from claire_py.pipeline.initial import InitialMap
from claire_py.pipeline.linear import LinearRecord
from claire_py.pipeline.pair import Pair
from claire_py.pipeline.records import Record
from claire_py.pipeline.rules import LINEAR_FIT
from claire_py.pipeline.schedules import ModelChoice, usual_model
from claire_py.pipeline.selection import FREE, best_start, select
from claire_py.pipeline.starts import Start, other_starts
from claire_py.pipeline.trials import run_trials
from claire_py.pose.evidence import SIGNIFICANT
from claire_py.pose.matcher import BlockMatcher
from claire_py.pose.search import FEWEST_BLOCKS
from claire_py.runtime.run import Run

_CAUTIOUS_LENGTH = 1 / 8
_GUIDED_LENGTH = 1 / 12  # Correlation then bends about as readily as the other metrics always do.
_ENOUGH_FOR_A_POLARITY = SIGNIFICANT / 2  # Blocks that match by chance don't agree on one.
_UNSEEN = 1e-3  # Of the largest singular value: motions along the axis show no more across it.


@dataclass(frozen=True, kw_only=True)
class ModelRecord(Record, ModelChoice):
    """same_contrast: None if nothing was compared. start: the matrix that won, if any was tried.

    borne_out, unmatched: as in `Selection`, if trials chose the model.
    cautious: stands for `length` in checkpoints before format 7.
    """

    same_contrast: bool | None = None
    start: str | None = None
    borne_out: float | None = None
    unmatched: Volume | None = None
    cautious: bool | None = None

    def migrated(self, options: Options) -> Self:
        """A checkpoint without the model is from a run that had no yielding one."""
        model = self.model or usual_model(self.metric, options, may_yield=False)
        length = _CAUTIOUS_LENGTH if self.cautious and self.metric == "lncc" else self.length
        return replace(self, model=model, length=length)


@dataclass(frozen=True, kw_only=True)
class GuidesRecord(Record):
    """guide_metrics: of the two images, and of each guide's. freed: see `choice`."""

    guide_metrics: list[str]
    freed: bool

    def choice(self, chosen: ModelChoice, options: Options) -> ModelChoice:
        """Two images that share little detail must not hold back a guide, which no trial saw."""
        if self.freed:
            return ModelChoice("lncc", usual_model("lncc", options))
        most = _GUIDED_LENGTH if chosen.metric == "lncc" else 0.0
        return ModelChoice(chosen.metric, chosen.model, min(chosen.length, most))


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
    guess = ModelRecord(metric, usual_model(metric, options), same_contrast=same)
    linear_so_far = "bspline" not in options.stages and given.field is None
    if not ("diffeo" in options.stages and linear_so_far and pair.matcher.blocks >= FEWEST_BLOCKS):
        return so_far, guess
    matcher, starts = pair.matcher, [Start(LINEAR_FIT, so_far.matrix)]
    metrics = _metrics_to_try(matcher, so_far.matrix, metric, options)
    yields = "lncc" in metrics or (metric, guess.model) == ("lncc", "yielding")
    if yields and options.models and not given.settles_pose and np.linalg.det(so_far.matrix) > 0:
        starts += other_starts(matcher, so_far.matrix, given.matrix, fits[-1].overruled)
    if metrics:
        biased = len(metrics) > 1 and fits and fits[-1].fitted_by == "ncc"
        found = select(pair, starts, metrics, same, fits[-1].stage if biased else None)
        start, unmatched = found.start, found.unmatched
        record = ModelRecord(
            **asdict(found.choice),
            same_contrast=same or found.choice == FREE,
            start=start.name,
            borne_out=found.borne_out,
            unmatched=unmatched and Volume.share_of(unmatched.grid, run.world, unmatched.local),
        )
    elif len(starts) > 1:
        start = best_start(pair, starts, FREE)[0]
        record = replace(guess, start=start.name)
    else:
        return so_far, guess
    run.tell("trials", _news(record))
    return replace(so_far, matrix=start.matrix), record


def _news(record: ModelRecord) -> str:
    news = f"the metric is {record.metric}"
    if record.length:
        news += f"; the images bear out no bending below {record.length:.0%} of their length"
    if record.unmatched is not None:
        news += "; some parts have no counterpart, and count for less"
    if record.start != LINEAR_FIT:
        news += f"; a start from the {record.start} does better than the linear fit"
    return news


def _guessed_metric(pair: Pair, matrix: Array, misled: bool) -> str:
    edges, blocks = pair.agreement(matrix), pair.matcher.evidence(matrix)
    polarity = blocks.polarity if blocks.support > _ENOUGH_FOR_A_POLARITY else None
    found = rules.Contrast(edges.edges, edges.polarity, polarity, misled)
    return pair.matcher.world.broadcast(rules.guess_metric(found))


def _metrics_to_try(
    matcher: BlockMatcher, matrix: Array, guess: str, options: Options
) -> list[str]:
    """Return them in the order of preference; none if the options leave nothing to settle."""
    if options.model != "auto" or options.beta is not None or guess not in ("lncc", "ngf", "mi"):
        return []
    blocks = matcher.evidence(matrix)
    if options.metric != "auto":
        return [guess]
    if blocks.support < SIGNIFICANT:  # A large deformation also hides that the contrast is one.
        return list(dict.fromkeys(["lncc", guess]))
    return rules.candidate_metrics(guess, blocks.polarity)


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
    (trial,), points = run_trials(pair, [(matrix, choice)]), pair.matcher.points(matrix)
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
