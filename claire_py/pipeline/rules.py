"""The rules that choose among fits, metrics and starts. Each sees only numbers."""

from collections.abc import Sequence

from claire_py.images.agreement import Agreement
from claire_py.pipeline.schedules import ModelChoice
from claire_py.solver.acceptance import CLEAR_GAIN

LINEAR_FIT = "linear fit"

FLEXIBLE = ModelChoice("lncc", "yielding")
_STIFFEST = ModelChoice("ngf", "elastic", 30.0, cautious=True)
_CAUTIOUS = (
    ModelChoice("ngf", "elastic", cautious=True),
    ModelChoice("mi", "elastic", cautious=True),
    _STIFFEST,
    ModelChoice("lncc", "elastic", cautious=True),
)


def guess_metric(found: Agreement, polarity: float, misled: bool) -> str:
    if found.same_contrast or polarity > (0.7 if misled else 0.9):
        return "lncc"
    return "ngf" if misled or found.edges > 0.5 else "mi"


def stands_by_residual(cost: float, residual: float) -> bool | None:
    if cost == float("inf") or residual > 1.1:
        return False
    return True if residual < CLEAR_GAIN else None


def stands_by_likeness(before: float, after: float, polarity: float) -> bool:
    return after < 0.25 or after < min(before - 0.1, polarity - 0.25)


def cautious_candidates(polarity: float) -> list[ModelChoice]:
    return [one for one in _CAUTIOUS if one.metric != "lncc" or polarity > 0.5]


def best_cautious(choices: Sequence[ModelChoice], residuals: Sequence[float]) -> ModelChoice:
    return choices[residuals.index(min(residuals))] if min(residuals) < 0.99 else _STIFFEST
