"""Gathers a coarse level on a few ranks, since all would spend their time on messages."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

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
        self._all, world, members = space, space.world, space.world.first(size)
        self._own = replace(space, world=members) if members else None
        self._nodes = Layout(
            world, space.grid.shape, pencil_parts(size, space.grid.shape, world.slabs)
        )
        parts = world.broadcast(self._own.modes.parts if self._own else ())
        self._modes = Layout(world, space.modes.shape, parts)

    def _field(self, local: Array) -> Array:
        return redistribute(local, self._all.layout, self._nodes)

    def _coefficients(self, local: Array) -> Array:
        return redistribute(local, self._all.modes, self._modes)

    def _gathered(self, problem: Problem) -> Problem | None:
        """Return None on the ranks that are no members."""
        inner, strain, channels = self._all.halo.inner, problem.accumulated, []
        space = self._own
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
        if space is None:
            return None
        return problem.like(
            space, channels, problem.scheme, strain, full_newton=problem.full_newton
        )

    def _spread(self, local: Array) -> Array:
        return redistribute(local, self._modes, self._all.modes)

    def solve(
        self, optimiser: Optimiser, problem: Problem, x: Array, report: StepListener
    ) -> tuple[LevelRecord, Array]:
        """Let the members run the optimiser. All ranks hear of its steps, and get its result."""
        world, gathered, x = self._all.world, self._gathered(problem), self._coefficients(x)

        def stepped(record: LevelRecord, x: Array) -> None:
            report(world.broadcast(record), self._spread(x))

        last = None
        if gathered:
            last, x = optimiser(gathered, x, stepped)
            world.broadcast(None)  # No step follows.
        else:
            while record := world.broadcast(cast(LevelRecord | None, None)):
                report(record, self._spread(x))
        return cast(LevelRecord, world.broadcast(last)), self._spread(x)
