"""Rounds of a template: register all subjects to the average, centre their maps, average again."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypedDict, cast

import numpy as np

from claire_py.diffeo.continuation import Continuation
from claire_py.diffeo.folds import maps_of
from claire_py.diffeo.history import Solved
from claire_py.diffeo.recipe import Recipe
from claire_py.geometry import Array, Grid, homogeneous, polar
from claire_py.kernels.arrays import stacked
from claire_py.kernels.points import map_points
from claire_py.options import Options
from claire_py.pair.subject import Subject
from claire_py.parallel.volume import Volume
from claire_py.runtime.run import Run
from claire_py.solving.planning import Plan
from claire_py.solving.presets import Manner, recipe_for
from claire_py.solving.scenes import make_scene, solver_space
from claire_py.solving.solve import Solution, solve
from claire_py.stages.diffeo import Deformed, DiffeoStage
from claire_py.stages.stage import Job
from claire_py.study.ledger import Entry, Ledger
from claire_py.study.members import Member
from claire_py.study.teams import Teams
from claire_py.transport.mapping import Mapping, regrid, resample

MANNER = Manner("lncc", "yielding")
_PAIR_PRESETS = {"fast": "fast", "default": "fast", "accurate": "default"}
_LEAST_GAIN = 0.03  # The next round goes on from here, with a better average.


class _Solved(TypedDict):
    levels: list[Solved]
    seconds: float


class Rounds:
    """matrices: from the template to each subject.

    fixed: the average so far, made ready. drift: the mean of the deformations, in mm.
    changes: the root mean square by which each round has changed the average.
    """

    def __init__(
        self,
        grid: Grid,
        matrices: dict[Member, Array],
        options: Options,
        teams: Teams,
        ledger: Ledger,
    ) -> None:
        self.grid, self.options, self.teams, self.ledger = grid, options, teams, ledger
        self._matrices, self._means, self.changes = matrices, list[Volume](), list[float]()
        self._kept: dict[Member, tuple[Mapping, Deformed]] = {}
        self._average(self.linear)
        self._lag = self.drift
        self._space, self._first = solver_space(self.fixed, self.fixed, np.eye(4), options)
        paced = replace(options, preset=_PAIR_PRESETS[options.preset])
        self.recipe = recipe_for(paced, MANNER, self._space, "builtin")

    @property
    def done(self) -> int:
        return len(self.changes)

    def linear(self, member: Member) -> Mapping:
        return Mapping(
            self.teams.world, self.grid, self._matrices[member], backend=self.teams.backend
        )

    def _entry(self, member: Member) -> tuple[_Solved, list[Volume]]:
        noted, fields = self.ledger.read((f"round {self.done}", member.stem), self.teams.world)
        return cast(_Solved, noted), [
            fields[f"velocity{i}"].on(self.teams.backend) for i in range(len(fields))
        ]

    def solution(self, member: Member) -> Solution:
        """Return the last round's, less the mean of all subjects' velocities."""
        noted, found = self._entry(member)
        velocities = [v.holding(v.block - m.block) for v, m in zip(found, self._means, strict=True)]
        return Solution(velocities, noted["levels"], noted["levels"][-1], noted["seconds"])

    def final(self, member: Member) -> tuple[Mapping, Deformed]:
        """Return the subject's whole map, held within the det bound, and the record of it."""
        if member in self._kept:
            return self._kept.pop(member)
        stage = DiffeoStage(
            "diffeo", Job(self.options, Run(self.teams.world, backend=self.teams.backend))
        )
        return stage.bounded(
            self.solution(member), Plan(self.recipe, False, 0), self.linear(member)
        )

    def _keeping(self, member: Member) -> Mapping:
        found = self.final(member)
        if self.teams.roomy:
            self._kept[member] = found
        return found[0]

    def _so_far(self, member: Member) -> Mapping:
        return self.linear(member).after(*maps_of(self.solution(member).velocities, False))

    def advance(self, last: bool, tell: Callable[[str], None]) -> None:
        recipe, members, before = self._recipe(last), list(self._matrices), self.average

        def registered(member: Member) -> list[Solved]:
            key, world = (f"round {self.done + 1}", member.stem), self.teams.world
            noted = self.ledger.note(key, world, lambda: self._solved(member, recipe))
            return cast(_Solved, noted)["levels"]

        for number, (member, levels) in enumerate(self.teams.each(registered, members), 1):
            mismatch = levels[-1]["relative_mismatch"]
            tell(f"{number} of {len(members)}, {member.stem}: mismatch {mismatch:.3f}")
        self.changes.append(0.0)
        self._centre(list({level["round"]: level["shape"] for level in levels}.values()))
        self._average(self._keeping if last else self._so_far)
        squares = float(((self.average.block - before.block) ** 2).sum(dtype=float))
        self.changes[-1] = (self.teams.world.sum(squares) / self.grid.size) ** 0.5

    def _recipe(self, last: bool) -> Recipe:
        """The first average is blurred, so its round stays coarse. Only the last adds detail."""
        whole = [
            replace(one, least_gain=_LEAST_GAIN) for one in self.recipe.levels if not one.fresh
        ]
        detail = [one for one in self.recipe.levels if one.fresh and self.options.preset != "fast"]
        if not self.done:
            levels = whole + detail if last else whole[:-1] or whole
        elif last and detail:
            levels = whole[-1:] * (self.done == 1) + detail
        else:
            levels = whole[-1:]
        return replace(self.recipe, levels=tuple(levels))

    def _solved(self, member: Member, recipe: Recipe) -> Entry:
        subject, linear = member.subject(self.teams.world, self.teams.backend), self.linear(member)
        scene = make_scene(self.fixed, subject, linear, MANNER.metric, self._space, self._first)
        solver, levels, seconds = Continuation(scene, recipe), list[Solved](), 0.0
        if self.done:
            before = self.solution(member)
            solver.start_from(before.velocities[0])
            levels, seconds = before.levels, before.seconds
        found = solve(solver, Run(self.teams.world), lambda _: None)
        noted = _Solved(levels=levels + found.levels, seconds=seconds + found.seconds)
        return noted, {f"velocity{i}": velocity for i, velocity in enumerate(found.velocities)}

    def _centre(self, shapes: list[list[int]]) -> None:
        """Find the mean of the subjects' velocities, which lie on grids of these shapes.

        Flows of velocities that sum to zero still drift, by a term in their square. That changes
        little between rounds, so what the earlier ones have shown of it is taken off too.
        """
        spaces = [self._space.resized(tuple(shape)) for shape in shapes]
        sums = [space.backend.zeros((3, *space.layout.local_shape), np.float32) for space in spaces]
        with self.teams.together():
            for _, velocities in self.teams.own(self._entry, list(self._matrices)):
                for total, velocity in zip(sums, velocities, strict=True):
                    total += velocity.block / len(self._matrices)
        self._means = [
            self.teams.added(Volume(space.grid, space.world, total))
            for space, total in zip(spaces, sums, strict=True)
        ]
        self._lag = lag = self._lag.holding(self._lag.block + self.drift.block)
        first = self._means[0]
        steps = stacked(
            [regrid(lag.holding(part), first.grid, outside=None).block for part in lag.block]
        )
        map_points(-first.grid.to_index, steps, np.zeros((4, 4)), first.block, add=True)

    def _average(self, map_of: Callable[[Member], Mapping]) -> None:
        """Take the mean of the subjects that cover each voxel, or else of their backgrounds."""
        world, backend, count = self.teams.world, self.teams.backend, len(self._matrices)
        still = Mapping(world, self.grid, np.eye(4), backend=backend).on_region()
        nodes = self.grid.affine @ homogeneous(shift=still.layout.origin)

        def carried(member: Member) -> tuple[Array, Array, float, Array]:
            subject, matrix = member.subject(world, backend), self._matrices[member]
            warp = map_of(member).on_region()
            values = resample(subject.image, warp, 3, outside=np.nan).block.clip(0, subject.peak)
            share = resample(subject.mask, warp).block if subject.mask else np.float32(1)
            seen, back = np.isfinite(values) * share, homogeneous(polar(matrix[:3, :3])[0].T)
            bent = np.empty_like(warp.block)
            map_points(back, warp.block, back @ (np.eye(4) - matrix) @ nodes, bent)
            return np.where(seen, values, 0) * seen, seen, subject.background, bent

        sums, drift = np.zeros_like(still.block), np.zeros_like(still.block)
        with self.teams.together():
            for *parts, bent in self.teams.own(carried, list(self._matrices)):
                for total, part in zip(sums, parts, strict=True):
                    total += part
                drift += bent
        values, seen, background = self.teams.added(still.holding(sums)).block
        mean = (values + (1 - seen).clip(0) * background / count) / np.maximum(seen, 1)
        self.average, self.drift = (
            still.holding(mean),
            self.teams.added(still.holding(drift / count)),
        )
        self.fixed = Subject.of("the template", self.average, None, backend)
