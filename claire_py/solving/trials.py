"""Short solves on small copies of the images, to see what a start or a manner leads to."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from claire_py.diffeo.continuation import Continuation
from claire_py.diffeo.folds import maps_of
from claire_py.geometry import Array, Grid
from claire_py.kernels.backend import to_host
from claire_py.matching.evidence import Evidence
from claire_py.matching.judge import Judge
from claire_py.options import Options
from claire_py.pair.judging import HeldBlocks, beyond_matrix, small_copy
from claire_py.pair.pair import Pair
from claire_py.pair.subject import Subject
from claire_py.parallel.volume import Volume
from claire_py.parallel.world import ALONE
from claire_py.solving.presets import TRIAL_CELLS, Manner, recipe_for
from claire_py.solving.scenes import make_scene, solver_space
from claire_py.transport.mapping import Mapping


@dataclass(frozen=True)
class Outcome:
    """cost: the objective, for each unit of the volume that counts.
    residual: how far it leaves the blocks from the places that they found before it.
    velocity: on `grid`; with the matrix, it is the map of `region`.
    """

    cost: float
    residual: float
    matrix: Array
    region: Grid
    grid: Grid
    velocity: Array

    @property
    def mapping(self) -> Mapping:
        maps = maps_of([Volume(self.grid, ALONE, self.velocity)], periodic=False)
        return Mapping(ALONE, self.region, self.matrix, maps)

    def evidence(self, judge: Judge) -> Evidence:
        """Match the blocks anew, through the map."""
        return judge.evidence(self.matrix, beyond_matrix(self.mapping.on_region(), self.matrix))


class Trials:
    """The copies are whole on every rank, so ranks and threads share the trials among them."""

    def __init__(self, pair: Pair) -> None:
        self._pair = pair

    @cached_property
    def _small(self) -> list[Subject]:
        cells = TRIAL_CELLS[len(self._pair.fixed.grid.axes)]
        return [small_copy(subject, cells) for subject in self._pair.subjects]

    def run(self, entrants: list[tuple[Array, Manner]]) -> list[Outcome]:
        """Each entrant is a matrix to start from, and a manner."""
        judge, (fixed, moving) = self._pair.judge, self._small
        for matrix, _ in entrants:
            judge.evidence(matrix)
        alone = judge.alone()

        def tried(entrant: tuple[Array, Manner]) -> Outcome:
            (matrix, manner), options = entrant, Options()
            linear = Mapping(ALONE, fixed.grid, matrix, backend=fixed.image.backend)
            space, first = solver_space(fixed, moving, matrix, options)
            recipe = recipe_for(options, manner, space, "builtin", trial=True)
            scene = make_scene(fixed, moving, linear, manner.metric, space, first)
            solver = Continuation(scene, recipe, HeldBlocks.of(alone, linear))
            (velocity,) = solver.run()
            deformed = linear.after(*maps_of([velocity], periodic=False))
            last = solver.state.history[-1]
            weights = scene.weights(recipe, recipe.levels[-1], space, solver.point)
            volume = space.cell * (space.grid.size if weights is None else float(weights.sum()))
            lost = last.get("undone") or not volume
            cost = np.inf if lost else last["objective"][-1] / volume
            residual = alone.residual(matrix, deformed.move)
            return Outcome(
                cost, residual, matrix, fixed.grid, velocity.grid, to_host(velocity.block)
            )

        return judge.world.shared(tried, entrants)
