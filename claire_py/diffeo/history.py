"""What a continuation has done and has still to do, in the form that JSON holds."""

from dataclasses import dataclass, field
from typing import NotRequired, TypedDict

from claire_py.diffeo.recipe import Level


class Solved(TypedDict):
    """One level's solve. The first four count its work; the lists have a value for each step.

    gradient: if a step ends the level by gaining too little, it may have the norm of its start.
    accepted: det J, from det_min to det_max, held the bound; only a search looks.
    undone: the level's result was not credible.
    retried: so the next record is the same level, solved from rest.
    residual: what a witness saw left of the error; only a cautious recipe asks.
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
    det_min: NotRequired[float]
    det_max: NotRequired[float]
    accepted: NotRequired[bool]
    undone: NotRequired[bool]
    retried: NotRequired[bool]
    residual: NotRequired[float]
    kept: NotRequired[bool]


def joined(earlier: Solved, later: Solved) -> Solved:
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
class State:
    """All that a restart needs, besides the velocities. spent: on the unfinished level."""

    queue: list[Level]
    step: int = 0
    rounds: int = 0
    good_beta: float | None = None
    bad_beta: float | None = None
    raised: int = 0
    initial: dict[str, float] = field(default_factory=dict)
    history: list[Solved] = field(default_factory=list)
    spent: Solved | None = None
