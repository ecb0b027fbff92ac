"""Chooses the measure for the deformable stages, from how the aligned images agree."""

from dataclasses import dataclass

from claire_py.matching.evidence import SIGNIFICANT, Evidence
from claire_py.options import Options
from claire_py.pair.agreement import Agreement
from claire_py.pair.pair import Pair
from claire_py.solving.presets import Manner, usual_model
from claire_py.stages.linear import Fitted
from claire_py.stages.records import Record
from claire_py.stages.stage import Stage
from claire_py.transport.mapping import Mapping


@dataclass(frozen=True, kw_only=True)
class Choice(Record):
    """same_contrast: None if nothing was compared. The rest is a `Manner`.

    A checkpoint without the model is from a run that had no yielding one.
    """

    metric: str
    same_contrast: bool | None = None
    model: str | None = None
    stiffness: float = 1.0
    cautious: bool = False

    def manner(self, options: Options) -> Manner:
        model = self.model or usual_model(self.metric, options, may_yield=False)
        return Manner(self.metric, model, self.stiffness, self.cautious)


class MetricStage(Stage):
    gives = Choice

    def run(self, pair: Pair, so_far: Mapping) -> tuple[Mapping, Choice]:
        run, options, matrix = self.job.run, self.job.options, so_far.matrix
        pair.require_overlap(matrix)
        misled = any(fit.fitted_by in ("ngf", "blocks") for fit in self.job.records.of(Fitted))
        same, metric = run.world.broadcast(
            contrast_and_metric(pair.agreement(matrix), pair.judge.evidence(matrix), misled)
        )
        if options.metric == "auto":
            contrasts = "the same contrast" if same else "different contrasts"
            run.tell("input", f"the images seem to have {contrasts}, which suits {metric}")
        else:
            metric = options.metric
        return so_far, Choice(
            metric=metric,
            same_contrast=same,
            model=usual_model(metric, options),
            cautious=metric in ("ngf", "mi") and options.beta is None,
        )


def contrast_and_metric(found: Agreement, evidence: Evidence, misled: bool) -> tuple[bool, str]:
    """Tell whether the contrasts are the same, and which dense measure suits the images.

    Blocks show the polarity even where deformation keeps edges from meeting.
    misled: mutual information has led a linear fit astray, as uneven light makes it do.
    """
    polarity = evidence.polarity * (evidence.support > SIGNIFICANT)
    if found.same_contrast or polarity > (0.7 if misled else 0.9):
        return True, "lncc"
    # Two stains of a tissue share few edges.
    return False, "ngf" if misled or found.edges > 0.5 else "mi"
