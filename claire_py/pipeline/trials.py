"""Short solves on small copies of the images, to see what a start or a model leads to."""

from dataclasses import dataclass

import numpy as np

from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Grid
from claire_py.kernels.backend import CPU
from claire_py.maps.deformation import VelocityMap
from claire_py.maps.mapping import Mapping
from claire_py.options import Options
from claire_py.pipeline.pair import Pair
from claire_py.pipeline.schedules import ModelChoice, trial_schedule
from claire_py.pipeline.solver_input import discounted, solver_images, solver_space
from claire_py.pipeline.validators import BlockValidator
from claire_py.runtime.world import ALONE
from claire_py.solver.continuation import Continuation


@dataclass(frozen=True)
class TrialResult:
    """cost: the objective, for each unit of the volume that counts.
    gain: as in `BlockMatcher.gain`.
    velocity: in voxels of `grid`; with the matrix, it is the map of `region`.
    """

    cost: float
    gain: float
    matrix: Array
    region: Grid
    grid: Grid
    velocity: Array

    @property
    def mapping(self) -> Mapping:
        """A new one each time, so that threads share none."""
        flow = VelocityMap(Volume(self.grid, ALONE, self.velocity))
        return Mapping(ALONE, self.region, self.matrix, (flow,))


def run_trials(
    pair: Pair, entrants: list[tuple[Array, ModelChoice]], unmatched: Volume | None = None
) -> list[TrialResult]:
    """Each entrant is a matrix to start from, and a model. Ranks and threads share them.

    unmatched: as for `discounted`, and whole on every rank.
    """
    matcher, (fixed, moving) = pair.matcher, pair.copies
    for matrix, _ in entrants:
        matcher.evidence(matrix)
    alone = matcher.alone()

    def tried(entrant: tuple[Array, ModelChoice]) -> TrialResult:
        matrix, choice = entrant
        linear = Mapping(ALONE, fixed.grid, matrix, backend=fixed.image.backend)
        space, first = solver_space(fixed, moving, matrix, Options())
        schedule = trial_schedule(choice, space)
        images = solver_images(fixed, moving, linear, choice.metric, space, first)
        images = discounted(images, unmatched)
        solver = Continuation(images, schedule, BlockValidator.of(alone, linear))
        (velocity,), last, space = solver.run(), solver.state.history[-1], solver.space
        weights = images.terms[0].overlap(schedule, schedule.levels[-1], space, solver.point)
        volume = space.cell * (space.grid.size if weights is None else float(weights.sum()))
        cost = np.inf if last.get("undone") or not volume else last["objective"][-1] / volume
        gain = alone.gain(matrix, linear.after(VelocityMap(velocity)).move)
        return TrialResult(cost, gain, matrix, fixed.grid, space.grid, velocity.on(CPU).local)

    return matcher.world.shared(tried, entrants)
