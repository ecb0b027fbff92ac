"""Solves a schedule's problems in turn, each from the last one's velocity (§3.6)."""

import math
import time
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Protocol, cast

from claire_py.errors import ClaireError
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, size_text
from claire_py.maps.det_bound import det_range, maps_of, within
from claire_py.runtime.run import Run
from claire_py.solver import newton, tao
from claire_py.solver.acceptance import Decision, decide, final_level, is_best, next_beta
from claire_py.solver.history import ContinuationState, LevelRecord, Solution, joined
from claire_py.solver.images import SolverImages
from claire_py.solver.problem import Problem
from claire_py.solver.schedule import Level, Schedule
from claire_py.solver.stopping import UNFINISHED, Monitor
from claire_py.solver.strain import AccumulatedStrain
from claire_py.solver.teams import StepListener, Team, team_size
from claire_py.stored import Json, rebuilt

_MOST_DIVERGENCE = 6.0  # Brains and breathing stay below it.


class LevelValidator(Protocol):
    """Knows something of the true map, which the solver was not shown."""

    def uphold(self, velocities: list[Volume]) -> bool:
        """Tell whether these keep in place what plainly belongs there."""

    def residual(self, velocities: list[Volume]) -> float:
        """Return the error that these leave, over that of no velocity."""


class Continuation:
    """validator: sees the velocities after each level, which is undone unless it upholds them."""

    def __init__(
        self, images: SolverImages, schedule: Schedule, validator: LevelValidator | None = None
    ) -> None:
        self._images, self.schedule, self._validator = images, schedule, validator
        self.state = ContinuationState(list(schedule.levels))
        self.space = images.space_at(schedule.levels[0].shrink)
        self.point = self.space.zeros()
        self._finished: list[Volume] = []
        self._advanced = 0  # How many of those the images have been carried along.
        self._kept: Volume | None = None
        self._accepted: Volume | None = None  # The last in this round that was upheld.
        self._at_rest: dict[object, tuple[float, float]] = {}

    @property
    def images(self) -> SolverImages:
        """The images after the finished rounds. A run that resumes at its end never needs them."""
        for velocity in self._finished[self._advanced :]:
            self._images, self._advanced = self._images.advanced(velocity), self._advanced + 1
        return self._images

    def share_done(self, steps: int) -> float:
        """Guess it for a progress bar, after so many steps of the level at hand."""
        whole = sum(level.shrink**-2 for level in self.schedule.levels)
        now, *later = (level.shrink**-2 for level in self.state.queue)
        return max(0.0, 1 - (now * 0.7**steps + sum(later)) / whole)

    def velocity(self) -> Volume:
        return Volume(self.space.grid, self.space.world, self.space.velocity(self.point))

    def start_from(self, velocity: Volume) -> None:
        self.space = self._images.space.resized(velocity.grid.shape)
        local = velocity.on(self.space.backend).local
        self.point = self.space.from_velocity(local.astype(self.space.dtype, copy=False))

    def snapshot(self) -> tuple[Json, dict[str, Volume]]:
        volumes = {f"round{i}": velocity for i, velocity in enumerate(self._finished)}
        volumes |= {"kept": self._kept} if self._kept else {}
        volumes |= {"accepted": self._accepted} if self._accepted else {}
        return asdict(self.state), volumes | {"velocity": self.velocity()}

    def restore(self, state: Json, volumes: dict[str, Volume]) -> None:
        volumes = {name: volume.on(self.space.backend) for name, volume in volumes.items()}
        queue = [rebuilt(Level, level) for level in cast(list[Json], state["queue"])]
        self.state, self._kept = rebuilt(ContinuationState, state, queue=queue), volumes.get("kept")
        self._finished = [volumes[f"round{i}"] for i in range(self.state.rounds)]
        self._accepted = volumes.get("accepted")
        self.start_from(volumes["velocity"])

    def run(
        self,
        on_step: Callable[[LevelRecord], None] | None = None,
        on_undo: Callable[[LevelRecord], None] | None = None,
    ) -> list[Volume]:
        """Return the velocities, in voxels, the outermost first.

        on_step is called on all ranks after each Newton step, and may take a `snapshot`.
        """
        state = self.state
        while state.queue:
            if not self.strains_by(state.queue[0].least_strain):
                state.queue.pop(0)
                continue
            state.queue[0] = replace(state.queue[0], least_strain=0.0)
            if state.queue[0].fresh:
                if state.history and all(one.get("undone") for one in state.history):
                    break  # There is nothing to refine, and detail alone would be noise.
                state.initial = state.initial or self._initial_distances()
                self._finished.append(self.velocity())
                self._at_rest.clear()
                state.queue[0], state.rounds = (
                    replace(state.queue[0], fresh=False),
                    state.rounds + 1,
                )
                self.point, self._accepted = self.space.zeros(), None
            warm = state.step > 0 or self.space.norm(self.point) != 0
            stalled = self._stalled
            state.history.append(self._solve(state.queue[0], warm, on_step))
            level, state.step, state.spent = state.queue[0], 0, None
            if self._stalled == stalled or level.search:
                state.queue.pop(0)
            if self._validator is not None:
                self._review(self._validator, level)
                if on_undo is not None and state.history[-1].get("undone"):
                    on_undo(state.history[-1])
            elif level.search:
                self._search(level)
        if self._validator and self.schedule.keeps_best:
            self.start_from(self._kept or (last := self.velocity()).holding(0 * last.local))
        return [*self._finished, self.velocity()]

    @property
    def _stalled(self) -> bool:
        """Whether the scheme's usual time steps have proved too long for the first velocity.

        A line search then fails, since the adjoint equation does not give the objective's own
        gradient; or the velocity grows spikes that the steps pass over.
        """
        failed = any(
            one["stopped_by"] == UNFINISHED or one.get("divergence", 0.0) > _MOST_DIVERGENCE
            for one in self.state.history
        )
        return failed and self.schedule.symmetric and not self.state.rounds

    def _review(self, validator: LevelValidator, level: Level) -> None:
        (*before, last), velocity, retry = self.state.history, self.velocity(), None
        coarser = [one for one in before if one["round"] == last["round"] and not one.get("undone")]
        if before and before[-1].get("retried"):
            new, old = (
                validator.residual([*self._finished, one]) if one else math.inf
                for one in (velocity, self._accepted)
            )
            retry = new, old
        decision = decide(validator.uphold([*self._finished, velocity]), bool(coarser), retry)
        if decision is Decision.ACCEPT:
            self._accept(validator, level, velocity)
            return
        last["undone"], self.point = True, self.space.zeros()
        if decision is Decision.RETRY:
            last["retried"] = True
            self.state.queue.insert(0, level)
        elif self._accepted is not None:
            space = self.space
            self.start_from(self._accepted)
            self.point, self.space = space.adopt(self.point, self.space), space
        else:  # A checkpoint before format 5 lacks the accepted velocity.
            for one in coarser:
                one["undone"] = True

    def _accept(self, validator: LevelValidator, level: Level, velocity: Volume) -> None:
        """Finer levels go on from this one even if it is not the best, as it may be on the way."""
        (*before, last), queue = self.state.history, self.state.queue
        if level.search:
            self._search(level)
            velocity = self.velocity()
        elif self.schedule.keeps_best:
            last["residual"] = validator.residual([velocity])
            last["kept"] = is_best(last["residual"], [one.get("residual", 1.0) for one in before])
            self._kept = velocity if last["kept"] else self._kept
        self._accepted = velocity if queue and not queue[0].fresh else None

    def strains_by(self, least: float) -> bool:
        if not least:
            return True
        earlier = AccumulatedStrain.of([*self._finished, self.velocity()], self.space)
        return self.space.world.broadcast(earlier.typical_strain(self.space) >= least)

    def _initial_distances(self) -> dict[str, float]:
        """Measure the coming levels' images before any round has moved them."""
        levels = {str(level.shrink): level for level in self.state.queue}
        return {
            key: self.images.distance_at_rest(self.schedule, one) for key, one in levels.items()
        }

    def _at_zero(self, problem: Problem, level: Level) -> tuple[float, float]:
        """Return the distance and the gradient's norm without any velocity; β plays no part."""
        key = (problem.space.grid.shape, str(level.sigma))
        if key not in self._at_rest:
            self._at_rest[key] = problem.at_rest()
        return self._at_rest[key]

    def _scales(self, problem: Problem, level: Level, warm: bool) -> tuple[float, float | None]:
        """Return what the mismatch and the gradient are relative to."""
        spent = self.state.spent
        if spent and spent["relative_mismatch"] * spent["relative_gradient"]:
            return (
                spent["mismatch"][-1] / spent["relative_mismatch"],
                spent["gradient"][-1] / spent["relative_gradient"],
            )
        if self.state.rounds and not warm and str(level.shrink) in self.state.initial:
            return self.state.initial[str(level.shrink)], None  # The solve begins at rest.
        here, reference = self._at_zero(problem, level)
        return self.state.initial.get(str(level.shrink), here), reference

    def _solve(
        self, level: Level, warm: bool, on_step: Callable[[LevelRecord], None] | None
    ) -> LevelRecord:
        earlier, first_step = self.state.spent, self.state.step
        if earlier and earlier["stopped_by"] != UNFINISHED:
            return earlier
        began, space = time.perf_counter(), self.images.space_at(level.shrink)
        self.point, self.space = space.adopt(self.point, self.space), space
        before = self.state.history[-1]["beta"] if self.state.history else math.inf
        schedule = self.schedule.on(level, space.grid.size, before)
        if self._stalled:
            steps = 2 * schedule.scheme.steps
            schedule = replace(schedule, scheme=replace(schedule.scheme, steps=steps))
        problem = self.images.problem(schedule, level, space, self.point, self._finished)
        settings = schedule.settings
        problem.project(self.point)
        initial, reference = self._scales(problem, level, warm)
        reference = None if self.schedule.reference_at_start and not earlier else reference

        def optimised(
            problem: Problem, x: Array, report: StepListener
        ) -> tuple[LevelRecord, Array]:
            mismatches, penalties = list[float](), list[float]()

            def record(monitor: Monitor) -> LevelRecord:
                now: LevelRecord = {
                    "objectives": problem.work.objectives,
                    "gradients": problem.work.gradients,
                    "products": problem.work.products,
                    "coarse_products": problem.work.coarse_products,
                    "preconditioner": settings.preconditioner_name,
                    "shape": list(space.grid.shape),
                    "beta": level.beta,
                    "steps": monitor.step,
                    "round": self.state.rounds,
                    "relative_mismatch": problem.mismatch / initial if initial > 0 else 0.0,
                    "relative_gradient": monitor.relative_gradient,
                    "objective": monitor.objectives,
                    "gradient": monitor.gradients,
                    "krylov_residuals": monitor.residuals,
                    "mismatch": mismatches,
                    "penalty": penalties,
                    "stopped_by": monitor.reason,
                    "seconds": time.perf_counter() - began,
                }
                return joined(earlier, now) if earlier else now

            def stepped(monitor: Monitor, x: Array) -> None:
                mismatches.append(problem.mismatch)
                penalties.append(problem.penalty)
                report(record(monitor), x)

            monitor = Monitor(problem, settings, reference, first_step, stepped)
            x = (tao if settings.optimizer == "tao" else newton).minimise(monitor, x)
            problem.release()
            return record(monitor), x

        def reached(now: LevelRecord, x: Array) -> None:
            self.point, self.state.step, self.state.spent = x, now["steps"], now
            restored = earlier and now["steps"] == first_step
            if on_step is not None and not restored and now["stopped_by"] != "not finite":
                on_step(now)

        coarse = level.shrink > schedule.levels[-1].shrink
        if coarse and (size := team_size(space)) < space.world.size:
            last, self.point = Team(space, size).solve(optimised, problem, self.point, reached)
        else:
            last, self.point = optimised(problem, self.point, reached)
        if last["stopped_by"] == "not finite":
            raise ClaireError(
                f"the solve at beta {level.beta:g} lost its numbers; use a larger --beta"
            )
        if schedule.symmetric and not self.state.rounds:
            spread = Volume(space.grid, space.world, space.divergence(self.point)).range()
            last["divergence"] = max(map(abs, spread))
        return last

    def _search(self, level: Level) -> None:
        """Hold the level's map against the det bound, and queue the next β."""
        state, search, velocity = self.state, self.schedule.search, self.velocity()
        maps = maps_of([*self._finished, velocity], self.images.periodic)
        found = det_range(maps, self.images.region, self.space.grid)
        holds = within(found, self.schedule.det_bound)
        state.history[-1].update({"det_min": found[0], "det_max": found[1], "accepted": holds})
        if level.search == "up":
            if not holds and state.raised < search.raises:
                state.raised += 1
                state.queue[:] = [
                    replace(later, beta=2 * later.beta) for later in (level, *state.queue)
                ]
            return
        if holds:
            state.good_beta, self._kept = level.beta, velocity
        else:
            state.bad_beta = level.beta
            if self._kept is not None:
                self.start_from(self._kept)
        beta = next_beta(state.good_beta, state.bad_beta, search)
        if beta is not None:
            state.queue.insert(0, replace(level, beta=beta))
        else:
            state.queue[:] = [
                replace(later, beta=state.good_beta or level.beta) for later in state.queue
            ]
            self._kept = None


def solve(solver: Continuation, run: Run, stepped: Callable[[LevelRecord], None]) -> Solution:
    """Run it to its end, and say what was undone. stepped: as `on_step` of `Continuation.run`."""

    def undone(level: LevelRecord) -> None:
        news = "this level moved matched image blocks from their places, and is undone"
        run.tell("diffeo", f"{size_text(level['shape'])}: {news}")

    began = run.seconds
    velocities, levels = solver.run(stepped, undone), solver.state.history
    final = final_level(levels, solver.schedule.levels[-1].search == "down")
    compared = any("residual" in level for level in levels)
    if final is None:
        final = {**levels[-1], "relative_mismatch": 1.0, "stopped_by": "objective"}
        if compared:
            run.tell(
                "diffeo", "no deformation suits matched image blocks better, so the map is linear"
            )
        else:
            run.warn(
                "no deformation kept matched image blocks in their places, so the map is linear"
            )
    elif not compared and any(
        level.get("undone") and level["round"] == final["round"]
        for level in levels[levels.index(final) :]
    ):
        run.warn(
            "finer levels moved matched image blocks from their places and were undone, so the "
            f"map has only the detail of {size_text(final['shape'])} voxels"
        )
    return Solution(velocities, levels, final, run.seconds - began)
