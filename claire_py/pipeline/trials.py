"""Short solves on small copies of the images, to see what a start or a model leads to."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Grid
from claire_py.images.prepared import PreparedImage, small_copy
from claire_py.kernels.arrays import copied
from claire_py.kernels.backend import to_host
from claire_py.maps.deformation import FieldMap
from claire_py.maps.det_bound import maps_of
from claire_py.maps.mapping import Mapping
from claire_py.options import Options
from claire_py.pipeline.pair import Pair
from claire_py.pipeline.schedules import TRIAL_VOXELS, ModelChoice, trial_schedule
from claire_py.pipeline.solver_input import solver_images, solver_space
from claire_py.pipeline.validators import BlockValidator
from claire_py.pose.evidence import Evidence
from claire_py.pose.matcher import BlockMatcher, beyond_matrix
from claire_py.runtime.world import ALONE
from claire_py.solver.continuation import Continuation


@dataclass(frozen=True)
class TrialResult:
    """cost: the objective, for each unit of the volume that counts.
    residual: how far it leaves the blocks from the places that they found before it.
    displacement: in voxels of `grid`; with the matrix, it is the map of `region`.
    """

    cost: float
    residual: float
    matrix: Array
    region: Grid
    grid: Grid
    displacement: Array

    @property
    def mapping(self) -> Mapping:
        field = FieldMap(Volume(self.grid, ALONE, self.displacement))
        return Mapping(ALONE, self.region, self.matrix, (field,))

    def evidence(self, matcher: BlockMatcher) -> Evidence:
        """Match the blocks anew, through the map."""
        return matcher.evidence(self.matrix, beyond_matrix(self.mapping.on_region(), self.matrix))


class Trials:
    """The copies are whole on every rank, so ranks and threads share the trials among them."""

    def __init__(self, pair: Pair) -> None:
        self._pair = pair

    @cached_property
    def _small(self) -> list[PreparedImage]:
        cells = TRIAL_VOXELS[len(self._pair.fixed.grid.axes)]
        return [small_copy(prepared, cells) for prepared in self._pair.images]

    def run(self, entrants: list[tuple[Array, ModelChoice]]) -> list[TrialResult]:
        """Each entrant is a matrix to start from, and a model."""
        matcher, (fixed, moving) = self._pair.matcher, self._small
        for matrix, _ in entrants:
            matcher.evidence(matrix)
        alone = matcher.alone()

        def tried(entrant: tuple[Array, ModelChoice]) -> TrialResult:
            (matrix, choice), options = entrant, Options()
            linear = Mapping(ALONE, fixed.grid, matrix, backend=fixed.image.backend)
            space, first = solver_space(fixed, moving, matrix, options)
            schedule = trial_schedule(choice, space)
            images = solver_images(fixed, moving, linear, choice.metric, space, first)
            solver = Continuation(images, schedule, BlockValidator.of(alone, linear))
            (flow,) = maps_of(solver.run(), periodic=False)
            last = solver.state.history[-1]
            weights = images.terms[0].overlap(schedule, schedule.levels[-1], space, solver.point)
            volume = space.cell * (space.grid.size if weights is None else float(weights.sum()))
            lost = last.get("undone") or not volume
            cost = np.inf if lost else last["objective"][-1] / volume
            residual = alone.residual(matrix, linear.after(flow).move)
            field = flow.displacement(fixed.grid)
            steps = to_host(copied(field.halo.inner(field.padded)))
            return TrialResult(cost, residual, matrix, fixed.grid, field.grid, steps)

        return matcher.world.shared(tried, entrants)
