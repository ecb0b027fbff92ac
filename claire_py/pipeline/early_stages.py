"""All that comes before the diffeomorphic stage, as a checkpoint stores it."""

from typing import Any

import numpy as np

from claire_py.geometry import Array
from claire_py.kernels.linear_sums import Device
from claire_py.matching.judge import Judge
from claire_py.parallel.volume import Volume
from claire_py.pipeline.agreement import contrast_and_metric
from claire_py.pipeline.field_of_view import in_shared_view
from claire_py.pipeline.global_stage import GlobalStage
from claire_py.pipeline.linear_stages import LinearStages
from claire_py.pipeline.options import Options
from claire_py.pipeline.run import Run
from claire_py.pipeline.subject import Subject
from claire_py.stochastic import bspline


class EarlyStages:
    """subjects: once the stages have run or caught up, they are masked to the view they share."""

    def __init__(
        self,
        fixed: Subject,
        moving: Subject,
        judge: Judge,
        options: Options,
        run: Run,
        device: Device,
    ) -> None:
        self.subjects, self._judge, self._options, self._run = (fixed, moving), judge, options, run
        self._linear = linear = LinearStages(fixed, moving, judge, run, device)
        self._global = GlobalStage(self.subjects, judge, lambda: linear.aligner, options, run)

    def catch_up(self, earlier: dict[str, Any]) -> None:
        """Mask as the stopped run did, and add the rivals if its checkpoint has none."""
        if "poses" not in earlier:
            matrix = np.array(earlier["matrix"])
            earlier["poses"] = [pose.stored() for pose in self._global.rivals(matrix, matrix)]
        if "view" in earlier:
            self.subjects = in_shared_view(*self.subjects, self._judge, np.array(earlier["view"]))

    def run(self, initial: Array | None) -> tuple[dict[str, Any], dict[str, Volume]]:
        run, options, judge = self._run, self._options, self._judge
        pose, records = self._global.start(initial)
        whole, self.subjects = self.subjects, in_shared_view(*self.subjects, judge, pose.matrix)
        for before, after in zip(whole, self.subjects, strict=True):
            if after is not before:
                run.tell(
                    "input", f"{after.name} ends where the other goes on; that edge is ignored"
                )
        linear = self._linear.within(*self.subjects, pose.matrix)
        seed = self._global.seed(pose) if linear is self._linear else pose.matrix
        measure = "auto" if options.metric == "lncc" else options.metric
        matrix, fits = linear.run(options.models, measure, pose.matrix, seed)
        records += [record | {"start": pose.route} for record in fits]
        misled = any(fit["fitted_by"] in ("ngf", "blocks") for fit in fits)
        same, metric = run.world.broadcast(
            contrast_and_metric(linear.agreement(matrix), judge.evidence(matrix), misled)
        )
        if options.metric == "auto":
            contrasts = "the same contrast" if same else "different contrasts"
            run.tell("input", f"the images have {contrasts}, so the metric is {metric}")
        else:
            metric = options.metric
        fields = {}
        if "bspline" in options.stages:
            fields["bspline"], record = self._bspline(linear, matrix, metric)
            records.append(record)
        return {
            "matrix": matrix.tolist(),
            "metric": metric,
            "same_contrast": same,
            "stages": records,
            "view": pose.matrix.tolist(),
            "poses": [rival.stored() for rival in self._global.rivals(pose.matrix, matrix)],
        }, fields

    def _bspline(
        self, linear: LinearStages, matrix: Array, metric: str
    ) -> tuple[Volume, dict[str, Any]]:
        run, aligner = self._run, linear.aligner
        began, levels = run.seconds, []
        for nodes, costs in bspline.register(aligner.fixed, aligner.moving, matrix, metric):
            run.tell(
                "bspline",
                f"knots {nodes.grid.finest_spacing:.3g} mm apart: cost {costs[0]:.4g} to "
                f"{costs[1]:.4g}",
            )
            levels.append({"shape": list(nodes.grid.shape), "objective": costs, "steps": 0})
        return Volume.share_of(nodes.grid, run.world, nodes.block), {
            "stage": "bspline",
            "levels": levels,
            "converged": costs[1] <= costs[0],
            "seconds": run.seconds - began,
        }
