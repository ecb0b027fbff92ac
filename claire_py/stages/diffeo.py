"""The diffeomorphic stage: velocities by Gauss-Newton-Krylov, with checkpoints between steps."""

from dataclasses import dataclass, replace

import numpy as np

from claire_py.diffeo.continuation import Continuation
from claire_py.diffeo.folds import hold_bound
from claire_py.diffeo.history import Solved
from claire_py.geometry import size_text
from claire_py.pair.judging import HeldBlocks
from claire_py.pair.pair import Pair
from claire_py.runtime import gpu_memory
from claire_py.solving import guiding
from claire_py.solving.detail import OVERSAMPLING, oversampled
from claire_py.solving.planning import Plan, plan_for
from claire_py.solving.scenes import make_scene, solver_space
from claire_py.solving.solve import Solution, solve
from claire_py.stages.guides import Guided
from claire_py.stages.metric import Choice
from claire_py.stages.records import Optimised
from claire_py.stages.stage import Stage
from claire_py.stages.trials import LINEAR, Tried
from claire_py.transport.mapping import Mapping


@dataclass(frozen=True, kw_only=True)
class Deformed(Optimised):
    """beta, objective, relative_mismatch: of the last level that counts.

    start: the linear fit, or the rival that did better in a trial.
    """

    levels: list[Solved]
    metric: str
    model: str
    symmetric: bool
    beta: float
    det_bound: float
    objective: float
    relative_mismatch: float
    optimizer: str
    lean: bool
    predicted_bytes_per_rank: int
    repairs: int
    start: str
    predicted_gpu_bytes: int | None = None


class DiffeoStage(Stage):
    gives = Deformed

    def run(self, pair: Pair, so_far: Mapping) -> tuple[Mapping, Deformed]:
        solver, plan = self._prepare(pair, so_far)
        solution = self.solve(solver, so_far)
        del solver  # Checking the bound needs its memory.
        return self.bounded(solution, plan, so_far)

    def _prepare(self, pair: Pair, so_far: Mapping) -> tuple[Continuation, Plan]:
        job, (fixed, moving), judge = self.job, pair.subjects, pair.judge
        pair.release()
        manner, guides = job.records.last(Choice).manner(job.options), job.guides
        guided = next(iter(job.records.of(Guided)), None)
        manner = guided.manner(manner, job.options) if guided else manner
        velocity = None if job.stopped is None else job.stopped.fields["velocity"]
        fixed = guiding.with_room_for(guides, fixed)
        space, first = solver_space(fixed, moving, so_far.matrix, job.options, velocity)
        options = job.options if job.full is None else replace(job.options, shrink=1)
        plain = options.preset != "accurate" and options.shrink == 1 and not guides.images
        last = OVERSAMPLING if plain and oversampled(fixed.image, moving.image) else 1
        plan = plan_for(options, manner, space, guiding.channel_count(guides), last)
        if plan.gpu_bytes is not None:  # The outputs are made on the images' own grids.
            largest = max(fixed.grid.size, moving.grid.size)
            outputs = gpu_memory.predicted(largest, gpu_memory.FILES, space.world.size)
            plan = plan._replace(gpu_bytes=max(plan.gpu_bytes, outputs))
        scene = make_scene(fixed, moving, so_far, manner.metric, space, first)
        if job.options.along:
            axis = pair.sources[1].file_grid.axis(job.options.along)
            scene = replace(scene, along=np.linalg.solve(so_far.matrix[:3, :3], axis))
        if guided:
            metrics = guided.guide_metrics
            scene = guiding.guided(scene, guides, metrics, manner, pair.masks, so_far, first)
        # The blocks have seen only the two images, and cannot judge what others ask for.
        blind = manner.metric == "ssd" or guides.images or not guides.weight
        blocks = None if blind else HeldBlocks.of(judge, so_far)
        marks = guides.landmarks if scene.landmarks else None
        witness = guiding.BlocksAndMarks(blocks, marks) if blocks and marks else blocks
        return Continuation(scene, plan.recipe, witness), plan

    def solve(self, solver: Continuation, so_far: Mapping) -> Solution:
        job = self.job

        def stepped(now: Solved) -> None:
            if job.checkpoints is not None:  # Only the step that is told of can still be lost.
                job.checkpoints.settle()
            job.run.tell(
                self.name,
                f"{size_text(now['shape'])}, beta {now['beta']:.2g}, step {now['steps']}: mismatch "
                f"{now['relative_mismatch']:.4f}, gradient {now['relative_gradient']:.3f}, "
                f"{now['products']} products",
            )
            if job.checkpoints is not None:
                job.checkpoints.offer(
                    lambda: job.records.snapshot(so_far, *solver.snapshot()), now["steps"] > 0
                )

        if job.stopped is not None:
            solver.restore(job.stopped.solver, job.stopped.fields)
            job.stopped.fields.clear()
        return solve(solver, job.run, stepped)

    def bounded(
        self, solution: Solution, plan: Plan, so_far: Mapping, periodic: bool = False
    ) -> tuple[Mapping, Deformed]:
        recipe, final = plan.recipe, solution.final
        start = next((one.start for one in self.job.records.of(Tried)), LINEAR)
        if (full := self.job.full) is not None:
            so_far = replace(so_far, region=full.region)
        bounded = hold_bound(
            solution.velocities, so_far.region, periodic, recipe.det_bound, full is not None
        )
        if self.job.checkpoints is not None:
            self.job.checkpoints.settle()
        return so_far.after(*bounded.maps, warp=bounded.warp), Deformed(
            stage=self.name,
            seconds=solution.seconds,
            device=so_far.backend.name,
            levels=solution.levels,
            converged=solution.converged,
            metric=recipe.metric,
            model=recipe.regulariser.model,
            symmetric=recipe.symmetric,
            beta=final["beta"],
            det_bound=recipe.det_bound,
            objective=final["objective"][-1],
            relative_mismatch=final["relative_mismatch"],
            optimizer=recipe.settings.optimizer,
            lean=plan.lean,
            predicted_bytes_per_rank=plan.bytes_per_rank,
            repairs=bounded.repairs,
            start=start,
            predicted_gpu_bytes=plan.gpu_bytes,
        )
