"""Which levels of a continuation count, and what comes next. Each rule sees only numbers.

A residual is the error that a validator still sees, over that which it saw without any velocity.
"""

import math
from collections.abc import Sequence
from enum import Enum, auto

from claire_py.solver.history import LevelRecord
from claire_py.solver.schedule import BetaSearch

_TIE = 0.1  # Of the gain so far. The validator is too coarse to tell levels so close apart.
_STALLED_GRADIENT = 0.5  # Of that at rest.
_LARGEST_BETA = 1e3  # It leaves no deformation, so a bound that still breaks cannot be held.


class Decision(Enum):
    ACCEPT = auto()
    RETRY = auto()
    REVERT = auto()


def decide(upheld: bool, coarser: bool, retry: tuple[float, float] | None = None) -> Decision:
    """upheld: by the validator. coarser: a coarser level of this velocity was accepted.

    A coarser level may have misled this one, which therefore gets one more solve, from rest.
    retry: if this is that solve, its residual and the accepted level's, which it must not exceed.
    """
    if retry is not None:
        return Decision.ACCEPT if upheld and retry[0] <= retry[1] else Decision.REVERT
    return Decision.ACCEPT if upheld else Decision.RETRY if coarser else Decision.REVERT


def is_best(residual: float, earlier: Sequence[float]) -> bool:
    """The more a map has gained, the more its detail is trusted, which no validator can see."""
    best = min([1.0, *earlier])
    return residual < best + _TIE * (1 - best)


def next_beta(good: float | None, bad: float | None, search: BetaSearch) -> float | None:
    """good: the least β that has held the det bound. bad: the greatest that has broken it."""
    if good is None:
        return 10 * bad if bad is not None and bad < _LARGEST_BETA else None
    if bad is None:
        at_floor = good < search.floor or math.isclose(good, search.floor)
        return None if at_floor else max(good / 10, search.floor)
    return math.sqrt(good * bad) if good / bad > search.resolution else None


def final_level(levels: Sequence[LevelRecord], searched: bool) -> LevelRecord | None:
    """Return the level that the velocities are from, or None if none is left.

    searched: the last levels sought the least β within the det bound.
    """
    if any("residual" in level for level in levels):
        return next((level for level in reversed(levels) if level.get("kept")), None)
    kept = [level for level in levels if not level.get("undone")]
    held = [level for level in kept if level.get("accepted", True) or not searched]
    return (held or kept)[-1] if kept else None


def converged(stopped_by: str, relative_gradient: float) -> bool:
    """The gradient is that of the continuous problem, so near a minimum a line search may stall."""
    stalled = stopped_by == "line search" and relative_gradient < _STALLED_GRADIENT
    return stopped_by in ("gradient", "objective") or stalled
