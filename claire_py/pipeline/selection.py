"""Selects a start, a metric and a smoothness, by trials and by evidence that they did not see."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from claire_py.fields.volume import Volume
from claire_py.pipeline import rules
from claire_py.pipeline.held_out import held_out_findings
from claire_py.pipeline.pair import Pair
from claire_py.pipeline.schedules import ModelChoice
from claire_py.pipeline.starts import Start
from claire_py.pipeline.trials import TrialResult, run_trials

FREE = ModelChoice("lncc", "yielding")


class Selection(NamedTuple):
    """borne_out: as in `rules`, of the trial that set the length.
    unmatched: as in `HeldOutFindings`.
    """

    start: Start
    choice: ModelChoice
    borne_out: float
    unmatched: Volume | None = None


def _cheapest(starts: Sequence[Start], results: Sequence[TrialResult]) -> tuple[Start, TrialResult]:
    costs = [one.cost / start.allowance for start, one in zip(starts, results, strict=True)]
    return starts[best := int(np.argmin(costs))], results[best]


def best_start(
    pair: Pair, starts: Sequence[Start], choice: ModelChoice
) -> tuple[Start, TrialResult]:
    return _cheapest(starts, run_trials(pair, [(start.matrix, choice) for start in starts]))


def select(
    pair: Pair, starts: Sequence[Start], metrics: Sequence[str], biased: str | None
) -> Selection:
    """starts: the linear fit first. metrics: in the order of preference.

    biased: the linear model, if it was fitted by correlation, which unlike contrasts would bias.
    """
    (linear, *others), length, evidence = starts, 0.0, 0.0
    if correlates := metrics[0] == "lncc":
        start, trial = best_start(pair, starts, FREE)
        findings = held_out_findings(pair, trial)
        evidence = rules.borne_out(trial.residual, findings.detail) * (trial.cost < np.inf)
        if not (length := rules.smoothing_length(evidence)):
            return Selection(start, FREE, evidence, findings.unmatched)
    if biased is not None:
        thin, aligner = pair.matcher.world.broadcast(pair.matcher.thin(linear.matrix)), pair.aligner
        refit = aligner.fit(biased, "ngf", linear.matrix, aligner.fixed[0], thin)
        linear = linear._replace(matrix=refit.matrix)
    smooth, starts = replace(FREE, length=length), [linear, *others] * correlates
    rivals = [ModelChoice(metric, "elastic") for metric in metrics[correlates:]]
    entrants = [(start.matrix, smooth) for start in starts]
    results = run_trials(pair, entrants + [(linear.matrix, rival) for rival in rivals])
    # A residual counts from its own start, so only those from the linear fit can be compared.
    compared = results[:correlates] + results[len(starts) :]
    best = rules.best_metric([one.residual for one in compared])
    if metrics[best] == "lncc":
        start, trial = _cheapest(starts, results[: len(starts)])
        return Selection(start, smooth, evidence, held_out_findings(pair, trial).unmatched)
    evidence = rules.borne_out(compared[best].residual)
    choice = ModelChoice(metrics[best], "elastic", rules.smoothing_length(evidence))
    return Selection(linear, choice, evidence)
