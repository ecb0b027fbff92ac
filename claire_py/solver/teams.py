"""Gathers a coarse level on a few ranks, since all would spend their time on messages."""

from collections.abc import Callable
from dataclasses import replace

from claire_py.fields.layout import Layout, pencil_parts
from claire_py.fields.space import Space
from claire_py.fields.transposes import redistribute
from claire_py.geometry import Array
from claire_py.solver.history import LevelRecord
from claire_py.solver.problem import Channel, Problem
from claire_py.solver.strain import AccumulatedStrain

VOXELS_A_RANK = 24_000  # A product on fewer takes less time than its messages do.

StepListener = Callable[[LevelRecord, Array], None]
"""Is told each step's record and point."""
Optimiser = Callable[[Problem, Array, StepListener], tuple[LevelRecord, Array]]


def team_size(space: Space) -> int:
    wanted = space.grid.size // (VOXELS_A_RANK * space.backend.appetite)
    return max(1, min(wanted, space.world.size))


class Team:
    """The first ranks of a space. All of its ranks make the same calls."""

    def __init__(self, space: Space, size: int) -> None:
        self._all, self._members = space, space.world.first(size)
        p, q, _ = parts = pencil_parts(size, space.grid.shape, space.world.slabs)
        self._nodes = Layout(space.world, space.grid.shape, parts)
        self._modes = Layout(space.world, space.modes.shape, (1, p, q))

    def _field(self, local: Array) -> Array:
        return redistribute(local, self._all.layout, self._nodes)

    def _coefficients(self, local: Array) -> Array:
        return redistribute(local, self._all.modes, self._modes)

    def _gathered(self, problem: Problem) -> Problem | None:
        """Return None on the ranks that are no members."""
        inner, strain, channels = self._all.halo.inner, problem.accumulated, []
        space = replace(self._all, world=self._members) if self._members else None
        for fixed, moving, distance, weight in problem.channels:
            here, there = self._field(inner(fixed)), self._field(inner(moving))
            weights = None if distance.weights is None else self._field(distance.weights)
            if space:
                images = space.halo.pad(here), space.halo.pad(there)
                channels.append(Channel(*images, type(distance)(space, weights), weight))
        if strain:
            strain = AccumulatedStrain(
                self._field(strain.squares), self._coefficients(strain.total)
            )
        return problem.like(space, channels, problem.scheme, strain) if space else None

    def solve(
        self, optimiser: Optimiser, problem: Problem, x: Array, report: StepListener
    ) -> tuple[LevelRecord, Array]:
        """Let the members run the optimiser. All ranks hear of its steps, and get its result."""
        gathered, x = self._gathered(problem), self._coefficients(x)

        def told(
            news: tuple[LevelRecord, bool] | None, x: Array
        ) -> tuple[LevelRecord, Array] | None:
            """news: a record, and whether it is the last. Only that is returned."""
            news = self._all.world.broadcast(news)
            assert news is not None
            found = news[0], redistribute(x, self._modes, self._all.modes)
            if news[1]:
                return found
            report(*found)
            return None

        def stepped(record: LevelRecord, x: Array) -> None:
            told((record, False), x)

        last = None
        if gathered:
            record, x = optimiser(gathered, x, stepped)
            last = record, True
        while (result := told(last, x)) is None:
            pass
        return result
