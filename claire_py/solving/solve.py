"""Runs the solver to its end, for every command, and says how it ended."""

from collections.abc import Callable
from dataclasses import dataclass

from claire_py.diffeo.continuation import Continuation
from claire_py.diffeo.history import Solved
from claire_py.geometry import size_text
from claire_py.parallel.volume import Volume
from claire_py.runtime.run import Run


@dataclass(frozen=True)
class Solution:
    """velocities: in voxels, the outermost first. final: the last of the levels that counts."""

    velocities: list[Volume]
    levels: list[Solved]
    final: Solved
    seconds: float

    @property
    def converged(self) -> bool:
        reason, gradient = self.final["stopped_by"], self.final["relative_gradient"]
        return reason in ("gradient", "objective") or (reason == "line search" and gradient < 0.5)


def _unmoved(level: Solved) -> Solved:
    return {**level, "relative_mismatch": 1.0, "stopped_by": "objective"}


def solve(solver: Continuation, run: Run, stepped: Callable[[Solved], None]) -> Solution:
    """stepped: is called on all ranks after each Newton step."""
    began = run.seconds
    velocities, levels = solver.run(stepped), solver.state.history
    final = levels[-1]
    if solver.recipe.levels[-1].search == "down":
        final = next((level for level in reversed(levels) if level.get("accepted", True)), final)
    if any("residual" in level for level in levels):
        final = next((level for level in reversed(levels) if level.get("kept")), final)
        if not final.get("kept"):
            final = _unmoved(final)
            run.tell("diffeo", "the blocks bear out no deformation, so the map is linear")
    elif final.get("undone"):
        kept = [level for level in levels if not level.get("undone")]
        final = kept[-1] if kept else _unmoved(final)
        if not kept:
            run.warn("no deformation kept the blocks in their places, so the map is linear")
        elif any(
            level.get("undone") and level["round"] == final["round"]
            for level in levels[levels.index(final) :]
        ):
            run.warn(
                "finer levels moved the blocks from their places and were undone, so the map has "
                f"only the detail of {size_text(final['shape'])} voxels"
            )
    return Solution(velocities, levels, final, run.seconds - began)
