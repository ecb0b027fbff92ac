"""The B-spline stage: a free-form deformation, by stochastic descent."""

from dataclasses import dataclass

from claire_py.kernels.backend import CPU
from claire_py.pair.pair import Pair
from claire_py.parallel.volume import Volume
from claire_py.report.contents import Trace
from claire_py.stages.metric import Choice
from claire_py.stages.records import Optimised
from claire_py.stages.stage import Stage
from claire_py.stochastic import bspline
from claire_py.transport.deformation import SplineMap
from claire_py.transport.mapping import Mapping


@dataclass(frozen=True, kw_only=True)
class Splined(Optimised):
    """bspline: the coefficients."""

    bspline: Volume

    def replayed(self, so_far: Mapping) -> Mapping:
        return so_far.after(SplineMap(self.bspline))


class SplineStage(Stage):
    gives = Splined

    def run(self, pair: Pair, so_far: Mapping) -> tuple[Mapping, Splined]:
        run, aligner, metric = self.job.run, pair.aligner, self.job.records.last(Choice).metric
        began, levels = run.seconds, list[Trace]()
        if run.backend is not CPU:
            run.tell(self.name, "this stage runs on the CPU, since each of its steps is small")
        fixed, moving = (
            [one.on_host() for one in side] for side in (aligner.fixed, aligner.moving)
        )
        for nodes, costs in bspline.register(fixed, moving, so_far.matrix, metric):
            knots = f"knots {nodes.grid.finest_spacing:.3g} mm apart"
            run.tell(self.name, f"{knots}: cost {costs[0]:.4g} to {costs[1]:.4g}")
            levels.append({"shape": list(nodes.grid.shape), "objective": costs, "steps": 0})
        record = Splined(
            stage=self.name,
            seconds=run.seconds - began,
            device=CPU.name,
            levels=levels,
            converged=costs[1] <= costs[0],
            bspline=Volume.share_of(nodes.grid, run.world, nodes.block),
        )
        return record.replayed(so_far), record
