"""Rounds of a template: register all subjects to the average, centre their maps, average again."""

from collections.abc import Callable
from dataclasses import replace
from typing import NotRequired, TypedDict, cast

import numpy as np

from claire_py.fields.filters import blurred
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Grid, homogeneous, polar
from claire_py.images.prepared import PreparedImage
from claire_py.kernels.points import map_points
from claire_py.maps.det_bound import maps_of
from claire_py.maps.mapping import Mapping, regrid_vectors, resample
from claire_py.options import Options
from claire_py.pipeline.diffeo import DiffeoRecord, bounded
from claire_py.pipeline.driver import run_stages
from claire_py.pipeline.initial import InitialMap
from claire_py.pipeline.pair import PreparedPair
from claire_py.pipeline.planning import Plan
from claire_py.pipeline.schedules import ModelChoice, schedule_for
from claire_py.pipeline.solver_input import solver_images, solver_space
from claire_py.runtime.run import Run
from claire_py.solver.continuation import Continuation, solve
from claire_py.solver.history import LevelRecord, Solution
from claire_py.solver.schedule import Schedule
from claire_py.stored import Json
from claire_py.workflows.cache import CacheEntry, RegistrationCache
from claire_py.workflows.template.groups import RankGroups
from claire_py.workflows.template.subjects import Subject

MODEL = ModelChoice("lncc", "yielding")
_PAIR_PRESETS = {"fast": "fast", "default": "fast", "accurate": "default"}
# A pair needs a strain of 0.5 to gain from the full grid, and a subject is nearer to the mean.
_LEAST_STRAIN = 0.5 / 2**0.5
_MEAN_BLUR = 2.0  # Voxels.
_IF_MASKED = 1e-3  # A voxel's weight in the average.
_LEAST_GAIN = 0.03  # The next round goes on from here, with a better average.


class _RoundRecord(TypedDict):
    levels: list[LevelRecord]
    seconds: float
    strained: NotRequired[bool]


class TemplateRounds:
    """matrices: from the template to each subject.

    fixed: the average so far, made ready. drift: the mean of the deformations, in mm.
    changes: the root mean square by which each round has changed the average.
    """

    def __init__(
        self,
        grid: Grid,
        matrices: dict[Subject, Array],
        options: Options,
        groups: RankGroups,
        cache: RegistrationCache,
    ) -> None:
        self.grid, self.options, self.groups, self.cache = grid, options, groups, cache
        self._matrices, self._means, self.changes = matrices, list[Volume](), list[float]()
        self.done, self._strained = 0, False
        self._kept: dict[Subject, tuple[Mapping, DiffeoRecord | None]] = {}
        self._average(self.linear)
        self._lag = self.drift
        self._space, self._first = solver_space(self.fixed, self.fixed, np.eye(4), options)
        paced = replace(options, preset=_PAIR_PRESETS[options.preset])
        self.schedule = schedule_for(paced, MODEL, self._space)

    def linear(self, subject: Subject) -> Mapping:
        return Mapping(
            self.groups.world, self.grid, self._matrices[subject], backend=self.groups.backend
        )

    def _entry(self, subject: Subject) -> tuple[_RoundRecord, list[Volume]]:
        noted, fields = self.cache.read((f"round {self.done}", subject.stem), self.groups.world)
        return cast(_RoundRecord, noted), [
            fields[f"velocity{i}"].on(self.groups.backend) for i in range(len(fields))
        ]

    def solution(self, subject: Subject) -> Solution:
        """Return the last round's, less the mean of all subjects' velocities."""
        noted, found = self._entry(subject)
        velocities = [v.holding(v.local - m.local) for v, m in zip(found, self._means, strict=True)]
        return Solution(velocities, noted["levels"], noted["levels"][-1], noted["seconds"])

    def final(self, subject: Subject) -> tuple[Mapping, DiffeoRecord | None]:
        """Return the subject's whole map, held within the det bound, and the record of it."""
        if not self.options.deforms:
            return self.linear(subject), None
        if subject in self._kept:
            return self._kept.pop(subject)
        plan = Plan(self.schedule, self._space, False, self.groups.bytes_per_rank)
        return bounded(self.solution(subject), plan, self.linear(subject))

    def _keeping(self, subject: Subject) -> Mapping:
        found = self.final(subject)
        if self.groups.roomy:
            self._kept[subject] = found
        return found[0]

    def _so_far(self, subject: Subject) -> Mapping:
        return self.linear(subject).after(*maps_of(self.solution(subject).velocities, False))

    def advance(self, last: bool, tell: Callable[[str], None]) -> None:
        before = self.average
        if self.options.deforms:
            self._deform(last, tell)
            self._average(self._keeping if last else self._so_far)
        else:
            self._refit(tell)
            self._average(self.linear)
        squares = float(((self.average.local - before.local) ** 2).sum(dtype=float))
        self.changes.append((self.groups.world.sum(squares) / self.grid.size) ** 0.5)

    def _refit(self, tell: Callable[[str], None]) -> None:
        """The poses are from small copies, and against one subject."""
        world, backend, subjects = self.groups.world, self.groups.backend, list(self._matrices)
        options = Options(stages=self.options.models[-1:])

        def fitted(subject: Subject) -> CacheEntry:
            run, start = Run(world, backend=backend), InitialMap(self._matrices[subject])
            pair = PreparedPair(self.fixed, subject.prepared(world, backend), run)
            return {"matrix": run_stages(pair, options, run, start)[0].matrix.tolist()}, {}

        def noted(subject: Subject) -> Json:
            key = (f"round {self.done + 1}", subject.stem)
            return self.cache.note(key, world, lambda: fitted(subject))

        for number, (subject, found) in enumerate(self.groups.each(noted, subjects), 1):
            self._matrices[subject] = np.array(found["matrix"])
            tell(f"{number} of {len(subjects)}, {subject.stem}")
        self.done += 1

    def _deform(self, last: bool, tell: Callable[[str], None]) -> None:
        schedule, subjects = self._schedule(last), list(self._matrices)

        def registered(subject: Subject) -> _RoundRecord:
            key, world = (f"round {self.done + 1}", subject.stem), self.groups.world
            noted = self.cache.note(key, world, lambda: self._solved(subject, schedule))
            return cast(_RoundRecord, noted)

        strained = 0
        for number, (subject, noted) in enumerate(self.groups.each(registered, subjects), 1):
            levels, strained = noted["levels"], strained + noted.get("strained", False)
            mismatch = levels[-1]["relative_mismatch"]
            tell(f"{number} of {len(subjects)}, {subject.stem}: mismatch {mismatch:.3f}")
        self.done += 1
        self._centre(list({level["round"]: level["shape"] for level in levels}.values()))
        if self._strained and last:
            # Paths then part so far that fine detail, taken from all alike, would misalign them.
            self._means = [
                blurred(mean, _MEAN_BLUR * self.grid.finest_spacing) for mean in self._means
            ]
        self._strained = 2 * strained > len(subjects)

    def _schedule(self, last: bool) -> Schedule:
        """The first average is blurred, so its round stays coarse. Only the last adds detail."""
        levels, preset = self.schedule.levels, self.options.preset
        whole = [replace(one, least_gain=_LEAST_GAIN) for one in levels if not one.fresh]
        detail = [one for one in levels if one.fresh and preset != "fast"]
        if self._strained and (preset == "accurate" or (last and preset == "default")):
            return self._in_full(last)
        if not self.done:
            chosen = whole + detail if last else whole[:-1] or whole
        elif last and detail:
            chosen = whole[-1:] * (self.done == 1) + detail
        else:
            chosen = whole[-1:]
        return replace(self.schedule, levels=tuple(chosen))

    def _in_full(self, last: bool) -> Schedule:
        """As a pair's with --preset accurate, from two grids below the finest."""
        schedule = schedule_for(replace(self.options, preset="accurate"), MODEL, self._space)
        levels = [replace(one, least_strain=0.0) for one in schedule.levels]
        whole = [one for one in levels if not one.fresh]
        return replace(schedule, levels=(*whole[-3:], *levels[len(whole) :] * last))

    def _solved(self, subject: Subject, schedule: Schedule) -> CacheEntry:
        prepared = subject.prepared(self.groups.world, self.groups.backend)
        linear = self.linear(subject)
        images = solver_images(self.fixed, prepared, linear, MODEL.metric, self._space, self._first)
        solver, levels, seconds = Continuation(images, schedule), list[LevelRecord](), 0.0
        if self.done:
            before = self.solution(subject)
            solver.start_from(before.velocities[0])
            levels, seconds = before.levels, before.seconds
        found = solve(solver, Run(self.groups.world), lambda _: None)
        noted = _RoundRecord(levels=levels + found.levels, seconds=seconds + found.seconds)
        noted["strained"] = len(found.velocities) == 1 and solver.strains_by(_LEAST_STRAIN)
        return noted, {f"velocity{i}": velocity for i, velocity in enumerate(found.velocities)}

    def _centre(self, shapes: list[list[int]]) -> None:
        """Find the mean of the subjects' velocities, which lie on grids of these shapes.

        Flows of velocities that sum to zero still drift, by a term in their square. That changes
        little between rounds, so what the earlier ones have shown of it is taken off too.
        """
        spaces = [self._space.resized(tuple(shape)) for shape in shapes]
        sums = [space.backend.zeros((3, *space.layout.local_shape), np.float32) for space in spaces]
        with self.groups.together():
            for _, velocities in self.groups.own(self._entry, list(self._matrices)):
                for total, velocity in zip(sums, velocities, strict=True):
                    total += velocity.local / len(self._matrices)
        self._means = [
            self.groups.added(Volume(space.grid, space.world, total))
            for space, total in zip(spaces, sums, strict=True)
        ]
        self._lag = lag = self._lag.holding(self._lag.local + self.drift.local)
        first = self._means[0]
        steps = regrid_vectors(lag, first.grid, 1, None).local
        map_points(-first.grid.to_index, steps, np.zeros((4, 4)), first.local, add=True)

    def _average(self, map_of: Callable[[Subject], Mapping]) -> None:
        """Take the mean of the subjects that cover each voxel, or else of their backgrounds."""
        world, backend, count = self.groups.world, self.groups.backend, len(self._matrices)
        still = Mapping(world, self.grid, np.eye(4), backend=backend).on_region()
        nodes = self.grid.affine @ homogeneous(shift=still.layout.origin)

        def carried(subject: Subject) -> tuple[Array, Array, float, Array]:
            prepared, matrix = subject.prepared(world, backend), self._matrices[subject]
            warp = map_of(subject).on_region()
            values = resample(prepared.image, warp, 3, outside=np.nan).local.clip(0, prepared.peak)
            share = resample(prepared.mask, warp).local if prepared.mask else np.float32(1)
            if subject.mask is not None:  # What all masks hide is still shown.
                measured = subject.measured(world, backend)
                rest = resample(measured, warp).local if measured else np.float32(1)
                share = rest + (share - rest) * np.float32(1 - _IF_MASKED)
            seen, back = np.isfinite(values) * share, homogeneous(polar(matrix[:3, :3])[0].T)
            bent = np.empty_like(warp.local)
            map_points(back, warp.local, back @ (np.eye(4) - matrix) @ nodes, bent)
            return np.where(seen, values, 0) * seen, seen, prepared.background, bent

        sums, drift = np.zeros_like(still.local), np.zeros_like(still.local)
        with self.groups.together():
            for *parts, bent in self.groups.own(carried, list(self._matrices)):
                for total, part in zip(sums, parts, strict=True):
                    total += part
                drift += bent
        values, seen, background = self.groups.added(still.holding(sums)).local
        least = _IF_MASKED if any(one.mask is not None for one in self._matrices) else 1
        mean = (values + (least - seen).clip(0) * background / count) / np.maximum(seen, least)
        self.average = still.holding(mean)
        self.drift = self.groups.added(still.holding(drift / count))
        self.fixed = PreparedImage.of("the template", self.average, None, backend)
