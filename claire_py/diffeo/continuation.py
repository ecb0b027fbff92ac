"""Solves a recipe's problems in turn, each from the last one's velocity."""

import math
import time
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Protocol, cast

from claire_py.diffeo import newton, tao
from claire_py.diffeo.folds import det_range, maps_of, within
from claire_py.diffeo.history import Solved, State, joined
from claire_py.diffeo.problem import Problem
from claire_py.diffeo.recipe import Level, Recipe
from claire_py.diffeo.scene import Scene
from claire_py.diffeo.settings import UNFINISHED, Monitor
from claire_py.diffeo.yielding import Earlier
from claire_py.errors import ClaireError
from claire_py.geometry import Array
from claire_py.parallel.volume import Volume
from claire_py.stored import Json, rebuilt

_PLAINLY_REAL, _TIE = 0.93, 0.01


class Witness(Protocol):
    """Knows something of the true map, which the solver was not shown."""

    def uphold(self, velocities: list[Volume]) -> bool:
        """Tell whether these keep in place what plainly belongs there."""

    def residual(self, velocities: list[Volume]) -> float:
        """Return the error that these leave, over that of no velocity."""


class Continuation:
    """witness: is shown the velocities after each level, which is undone unless it upholds them."""

    def __init__(self, scene: Scene, recipe: Recipe, witness: Witness | None = None) -> None:
        self._scene, self.recipe, self._witness = scene, recipe, witness
        self.state = State(list(recipe.levels))
        self.space = scene.space_at(recipe.levels[0].shrink)
        self.point = self.space.zeros()
        self._finished: list[Volume] = []
        self._kept: Volume | None = None
        self._accepted: Volume | None = None  # The last in this round that the witness upheld.
        self._at_rest: dict[object, tuple[float, float]] = {}

    @property
    def scene(self) -> Scene:
        """The images after the finished rounds. A run that resumes at its end never needs them."""
        for velocity in self._finished[len(self._scene.travelled) :]:
            self._scene = self._scene.advanced(velocity)
        return self._scene

    def velocity(self) -> Volume:
        return Volume(self.space.grid, self.space.world, self.space.velocity(self.point))

    def start_from(self, velocity: Volume) -> None:
        self.space = self._scene.space.resized(velocity.grid.shape)
        block = velocity.on(self.space.backend).block
        self.point = self.space.from_velocity(block.astype(self.space.dtype, copy=False))

    def snapshot(self) -> tuple[Json, dict[str, Volume]]:
        volumes = {f"round{i}": velocity for i, velocity in enumerate(self._finished)}
        volumes |= {"kept": self._kept} if self._kept else {}
        volumes |= {"accepted": self._accepted} if self._accepted else {}
        return asdict(self.state), volumes | {"velocity": self.velocity()}

    def restore(self, state: Json, volumes: dict[str, Volume]) -> None:
        volumes = {name: volume.on(self.space.backend) for name, volume in volumes.items()}
        queue = [rebuilt(Level, level) for level in cast(list[Json], state["queue"])]
        self.state, self._kept = rebuilt(State, state, queue=queue), volumes.get("kept")
        self._finished = [volumes[f"round{i}"] for i in range(self.state.rounds)]
        self._accepted = volumes.get("accepted")
        self.start_from(volumes["velocity"])

    def run(self, on_step: Callable[[Solved], None] | None = None) -> list[Volume]:
        """Return the velocities, in voxels, the outermost first.

        on_step is called on all ranks after each Newton step, and may take a `snapshot`.
        """
        state = self.state
        while state.queue:
            if state.queue[0].fresh:
                if not self._strains_by(state.queue[0].least_strain):
                    break
                state.initial = state.initial or self._initial_distances()
                self._finished.append(self.velocity())
                self._at_rest.clear()
                state.queue[0], state.rounds = (
                    replace(state.queue[0], fresh=False),
                    state.rounds + 1,
                )
                self.point, self._accepted = self.space.zeros(), None
            warm = state.step > 0 or self.space.norm(self.point) != 0
            state.history.append(self._solve(state.queue[0], warm, on_step))
            level, state.step, state.spent = state.queue.pop(0), 0, None
            if self._witness is not None:
                self._review(self._witness, level)
            elif level.search:
                self._search(level)
        if self._witness and self.recipe.cautious:
            self.start_from(self._kept or (last := self.velocity()).holding(0 * last.block))
        return [*self._finished, self.velocity()]

    def _review(self, witness: Witness, level: Level) -> None:
        velocity = self.velocity()
        if not witness.uphold([*self._finished, velocity]) or self._loses_ground(witness, velocity):
            self._undo(level)
            return
        if level.search:
            self._search(level)
            velocity = self.velocity()
        elif self.recipe.cautious:
            self._keep_if_best(witness.residual([velocity]))
        queue = self.state.queue
        self._accepted = velocity if queue and not queue[0].fresh else None

    def _is_retry(self) -> bool:
        return any(one.get("retried") for one in self.state.history[-2:-1])

    def _loses_ground(self, witness: Witness, velocity: Volume) -> bool:
        """A solve from rest owes nothing to the accepted levels, so it must do better than they."""
        if self._accepted is None or not self._is_retry():
            return False
        new, old = (witness.residual([*self._finished, v]) for v in (velocity, self._accepted))
        return new > old

    def _undo(self, level: Level) -> None:
        """Try once from rest, as a coarser level may have misled this one; then go back to that."""
        *earlier, last = self.state.history
        last["undone"], self.point = True, self.space.zeros()
        upheld = [one for one in earlier if one["round"] == last["round"] and not one.get("undone")]
        if upheld and not self._is_retry():
            last["retried"] = True
            self.state.queue.insert(0, level)
        elif self._accepted is not None:
            space = self.space
            self.start_from(self._accepted)
            self.point, self.space = space.adopt(self.point, self.space), space
        else:  # A checkpoint before format 5 lacks the accepted velocity.
            for one in upheld:
                one["undone"] = True

    def _strains_by(self, least: float) -> bool:
        if not least:
            return True
        earlier = Earlier.of([*self._finished, self.velocity()], self.space)
        return self.space.world.broadcast(earlier.typical_strain(self.space) >= least)

    def _keep_if_best(self, residual: float) -> None:
        """Finer levels go on from this one even if it is not kept, as it may be on the way."""
        *earlier, last = self.state.history
        last["residual"] = residual
        best = min([1.0, *(level.get("residual", 1.0) for level in earlier)])
        # Once a deformation is plainly real, detail that the witness cannot see is trusted too.
        last["kept"] = residual < best * (1 + _TIE * (best < _PLAINLY_REAL))
        if last["kept"]:
            self._kept = self.velocity()

    def _initial_distances(self) -> dict[str, float]:
        """Measure the coming levels' images before any round has moved them."""
        distances = {}
        for shrink, level in {level.shrink: level for level in self.state.queue}.items():
            problem = self.scene.problem(self.recipe, level, self.scene.space_at(shrink))
            distances[str(shrink)] = problem.distance_at_rest()
        return distances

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

    def _solve(self, level: Level, warm: bool, on_step: Callable[[Solved], None] | None) -> Solved:
        earlier, first_step = self.state.spent, self.state.step
        if earlier and earlier["stopped_by"] != UNFINISHED:
            return earlier
        began, space = time.perf_counter(), self.scene.space_at(level.shrink)
        self.point, self.space = space.adopt(self.point, self.space), space
        before = self.state.history[-1]["beta"] if self.state.history else math.inf
        recipe = self.recipe.on(level, space.grid.size, before)
        problem, settings = self.scene.problem(recipe, level, space, self.point), recipe.settings
        problem.regulariser.project(space, self.point)
        initial, reference = self._scales(problem, level, warm)
        mismatches, penalties = list[float](), list[float]()

        def record(monitor: Monitor) -> Solved:
            work = problem.work
            now: Solved = {
                "objectives": work.objectives,
                "gradients": work.gradients,
                "products": work.products,
                "coarse_products": work.coarse_products,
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
            self.point, self.state.step, self.state.spent = x, monitor.step, record(monitor)
            restored = earlier and monitor.step == first_step
            if on_step is not None and not restored and monitor.reason != "not finite":
                on_step(self.state.spent)

        at_start = self.recipe.reference_at_start and not earlier
        monitor = Monitor(problem, settings, None if at_start else reference, first_step, stepped)
        self.point = (tao if settings.optimizer == "tao" else newton).minimise(monitor, self.point)
        problem.release()
        if monitor.reason == "not finite":
            raise ClaireError(
                f"the solve at beta {level.beta:g} lost its numbers; use a larger --beta"
            )
        return record(monitor)

    def _search(self, level: Level) -> None:
        """Judge the level's map by the det bound, and queue the next β."""
        state, search, velocity = self.state, self.recipe.search, self.velocity()
        maps = maps_of([*self._finished, velocity], self.scene.periodic)
        found = det_range(maps, self.scene.region, self.space.grid)
        holds = within(found, self.recipe.det_bound)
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
        beta = self._next_beta()
        if beta is not None:
            state.queue.insert(0, replace(level, beta=beta))
        else:
            state.queue[:] = [
                replace(later, beta=state.good_beta or level.beta) for later in state.queue
            ]
            self._kept = None

    def _next_beta(self) -> float | None:
        good, bad, search = self.state.good_beta, self.state.bad_beta, self.recipe.search
        if good is None:
            return 10 * bad if bad is not None and bad < 1e3 else None
        if bad is None:
            return max(good / 10, search.floor) if good > 1.001 * search.floor else None
        return math.sqrt(good * bad) if good / bad > search.resolution else None
