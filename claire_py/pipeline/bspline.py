"""The B-spline stage: a free-form deformation, by stochastic descent."""

from dataclasses import dataclass

from claire_py.fields.volume import Volume
from claire_py.kernels.backend import CPU
from claire_py.maps.deformation import SplineMap
from claire_py.maps.mapping import Mapping
from claire_py.options import Options
from claire_py.pipeline.pair import Pair
from claire_py.pipeline.records import LevelTrace, OptimiserRecord
from claire_py.runtime.run import Run
from claire_py.stochastic import bspline


@dataclass(frozen=True, kw_only=True)
class SplineRecord(OptimiserRecord):
    """bspline: the coefficients."""

    bspline: Volume
    preconditioner: str = "lumped"

    def replayed(self, so_far: Mapping) -> Mapping:
        return so_far.after(SplineMap(self.bspline))


def fit(
    pair: Pair, so_far: Mapping, metric: str, options: Options, run: Run
) -> tuple[Mapping, SplineRecord]:
    preconditioner = options.spline_preconditioner or "lumped"
    aligner, began, levels = pair.aligner, run.seconds, list[LevelTrace]()
    if run.backend is not CPU:
        run.tell("bspline", "this stage runs on the CPU, since each of its steps is small")
    fixed, moving = ([one.on_host() for one in side] for side in (aligner.fixed, aligner.moving))
    for nodes, costs in bspline.register(fixed, moving, so_far.matrix, metric, preconditioner):
        knots = f"knots {nodes.grid.finest_spacing:.3g} mm apart"
        run.tell("bspline", f"{knots}: cost {costs[0]:.4g} to {costs[1]:.4g}")
        levels.append({"shape": list(nodes.grid.shape), "objective": costs, "steps": 0})
    record = SplineRecord(
        stage="bspline",
        seconds=run.seconds - began,
        device=CPU.name,
        levels=levels,
        preconditioner=preconditioner,
        converged=costs[1] <= costs[0],
        bspline=Volume.share_of(nodes.grid, run.world, nodes.local),
    )
    return record.replayed(so_far), record
