"""What a continuation has done and has still to do, in the form that JSON holds."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NotRequired, TypedDict

from claire_py.fields.volume import Volume
from claire_py.solver.schedule import Level


class LevelRecord(TypedDict):
    """One level's solve. The first four count its work; the lists have a value for each step.

    gradient: if a step ends the level by gaining too little, it may have the norm of its start.
    divergence: the largest size of the first velocity's, if the images both move.
    accepted: det J, from det_min to det_max, held the bound; only a search looks.
    undone: the validator did not uphold the level.
    retried: so the next record is the same level, solved from rest.
    residual: what the validator saw left of the error, if the schedule `keeps_best`.
    kept: that made it the result, until a later level was kept.
    """

    objectives: int
    gradients: int
    products: int
    coarse_products: int
    shape: list[int]
    beta: float
    steps: int
    round: int
    relative_mismatch: float
    relative_gradient: float
    objective: list[float]
    gradient: list[float]
    krylov_residuals: list[list[float]]
    mismatch: list[float]
    penalty: list[float]
    stopped_by: str
    seconds: float
    preconditioner: NotRequired[str]
    divergence: NotRequired[float]
    det_min: NotRequired[float]
    det_max: NotRequired[float]
    accepted: NotRequired[bool]
    undone: NotRequired[bool]
    retried: NotRequired[bool]
    residual: NotRequired[float]
    kept: NotRequired[bool]


Count = Literal["steps", "objectives", "gradients", "products", "coarse_products"]


def summed(levels: Sequence[LevelRecord], count: Count) -> int:
    return sum(level[count] for level in levels)


def joined(earlier: LevelRecord, later: LevelRecord) -> LevelRecord:
    """Return the record of a level that was stopped, and went on from its last point."""
    whole = later.copy()
    for count in ("objectives", "gradients", "products", "coarse_products"):
        whole[count] += earlier[count]
    for values in ("objective", "gradient", "mismatch", "penalty"):
        whole[values] = earlier[values][:-1] + later[values]
    whole["krylov_residuals"] = earlier["krylov_residuals"] + later["krylov_residuals"]
    whole["seconds"] += earlier["seconds"]
    return whole


@dataclass
class ContinuationState:
    """All that a restart needs, besides the velocities. spent: on the unfinished level."""

    queue: list[Level]
    step: int = 0
    rounds: int = 0
    good_beta: float | None = None
    bad_beta: float | None = None
    raised: int = 0
    initial: dict[str, float] = field(default_factory=dict)
    history: list[LevelRecord] = field(default_factory=list)
    spent: LevelRecord | None = None


@dataclass(frozen=True)
class Solution:
    """velocities: in voxels, the outermost first. final: the last of the levels that counts."""

    velocities: list[Volume]
    levels: list[LevelRecord]
    final: LevelRecord
    seconds: float
