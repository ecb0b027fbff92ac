"""Selects a start, a metric and a smoothness, by trials and by evidence that they did not see."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from claire_py.fields.volume import Volume
from claire_py.images.stripes import stripes_of
from claire_py.pipeline import rules
from claire_py.pipeline.held_out import HeldOutFindings, held_out_findings
from claire_py.pipeline.pair import Pair
from claire_py.pipeline.schedules import ModelChoice
from claire_py.pipeline.starts import Start
from claire_py.pipeline.trials import TrialResult, run_trials
from claire_py.pose.evidence import SIGNIFICANT
from claire_py.pose.plausibility import shortfall

FREE = ModelChoice("lncc", "yielding")


class Selection(NamedTuple):
    """borne_out: how far held-out evidence bore out the trial that set the length; 0 if not at all.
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


def _evidence(pair: Pair, free: TrialResult, findings: HeldOutFindings, stripes: float) -> float:
    if free.cost == np.inf:
        return 0.0
    detail = rules.unless_striped(findings.detail, stripes)
    if pair.matcher.evidence(free.matrix).support < SIGNIFICANT:
        return detail
    return rules.evidence_of_free(detail, shortfall(free.gain, findings.strain), free.gain)


def _freely(pair: Pair, starts: Sequence[Start]) -> Selection:
    """Try correlation with no smoothing, and return what follows from that."""
    start, trial = best_start(pair, starts, FREE)
    findings = held_out_findings(pair, trial)
    stripes = pair.matcher.world.broadcast(stripes_of(pair.copies, start.matrix))
    evidence, unmatched = _evidence(pair, trial, findings, stripes), findings.unmatched
    if unmatched is not None:
        # Those parts may be all that is wrong; and with less weight on them, more may show.
        (trial,) = run_trials(pair, [(start.matrix, FREE)], unmatched)
        findings = held_out_findings(pair, trial)
        evidence = max(evidence, _evidence(pair, trial, findings, stripes))
        if findings.unmatched is not None:
            unmatched = unmatched.holding(np.maximum(unmatched.local, findings.unmatched.local))
    choice = replace(FREE, length=rules.smoothing_length(evidence))
    return Selection(start, choice, evidence, unmatched)


def _refitted(pair: Pair, linear: Start, model: str) -> Start:
    thin, aligner = pair.matcher.world.broadcast(pair.matcher.thin(linear.matrix)), pair.aligner
    fit = aligner.fit(model, "ngf", linear.matrix, aligner.fixed[0], thin)
    return linear._replace(matrix=fit.matrix)


def select(
    pair: Pair, starts: Sequence[Start], metrics: Sequence[str], alike: bool, biased: str | None
) -> Selection:
    """starts: the linear fit first. metrics: in the order of preference.

    alike: the contrasts seem the same. Otherwise correlation may force a match, and must compete.
    biased: the linear model, if it was fitted by correlation, which unlike contrasts would bias.
    """
    free = _freely(pair, starts) if metrics[0] == "lncc" else None
    silent = pair.matcher.evidence(starts[0].matrix).support < SIGNIFICANT
    if free is not None and not free.choice.length and (alike or silent or len(metrics) == 1):
        return free
    if silent and len(metrics) > 1:  # Detail has spoken against correlation, and blocks cannot.
        free, metrics, biased = None, metrics[1:], None
    linear = starts[0] if biased is None else _refitted(pair, starts[0], biased)
    choices = [free.choice if free and m == "lncc" else ModelChoice(m, "elastic") for m in metrics]
    others = starts[1:] if free else []
    entrants = [(linear.matrix, one) for one in choices] + [(s.matrix, choices[0]) for s in others]
    results = run_trials(pair, entrants)
    # A gain counts from its own start, so only those from the linear fit can be compared.
    best = rules.best_metric([one.gain for one in results[: len(choices)]])
    start, trial, unmatched = linear, results[best], None
    if (free := free if best == 0 else None) is not None:
        start, trial = _cheapest([linear, *others], [trial, *results[len(choices) :]])
        trust = rules.trust_in_signs(free.borne_out)
        unmatched = free.unmatched and free.unmatched.holding(trust * free.unmatched.local)
    if pair.matcher.evidence(start.matrix).support >= SIGNIFICANT:
        evidence = rules.evidence_of_smooth(trial.gain, free and free.borne_out)
    elif free is not None:
        evidence = free.borne_out
    else:  # Nothing can test the trial, so the metric keeps its own smoothness.
        return Selection(start, choices[best], 0.0)
    choice = replace(choices[best], length=rules.smoothing_length(evidence))
    return Selection(start, choice, evidence, unmatched if evidence > 0 else None)
