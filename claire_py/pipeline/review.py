"""Judges a finished map, and gathers what the report shows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from claire_py.matching.judge import Judge
from claire_py.parallel.volume import Volume
from claire_py.pipeline.agreement import agreement
from claire_py.pipeline.judging import beyond_matrix
from claire_py.pipeline.pose import Pose
from claire_py.pipeline.result import Result
from claire_py.pipeline.run import Run, resources
from claire_py.pipeline.slices import Slicer
from claire_py.pipeline.verdict import Verdict
from claire_py.report.page import provenance
from claire_py.transport.mapping import jacobian, regrid, resample

_JUDGED_VOXELS = {2: 20_000, 3: 300_000}


def conclude(
    result: Result,
    images: Sequence[Volume],
    names: tuple[str, str],
    run: Run,
    judge: Judge,
    poses: Sequence[Pose],
    oriented: bool = True,
) -> Result:
    fixed, moving = images
    warp, stages = result._warp(), result.report["stages"]
    result._warped = warped = resample(moving, warp, periodic=result._periodic)
    det = jacobian(warp)
    low, high = det.range()
    mirrored = np.linalg.det(result.affine) < 0
    folded = int(run.world.sum(np.count_nonzero(det.block >= 0 if mirrored else det.block <= 0)))
    small = _averaged(fixed)
    before = agreement(small, regrid(_averaged(moving), small.grid))
    after = agreement(small, _averaged(warped))
    converged = bool(stages[-1].get("converged", True))
    beyond = beyond_matrix(warp, result.affine) if result._mapping.deformations else None
    verdict = Verdict.of(judge, poses, result.affine, beyond)
    doubts = [
        (bool(verdict.doubt), verdict.doubt),
        (folded > 0, f"the map folds at {folded} voxels; use the diffeo stage with --det-bound"),
        (not converged, f"the {stages[-1]['stage']} stage stopped before it converged"),
    ]
    doubted = [text for holds, text in doubts if holds]
    for text in doubted:
        run.warn(text)
    levels = [level for stage in stages for level in stage.get("levels", [])]
    mismatch = (
        after.squared_difference / before.squared_difference
        if before.squared_difference > 1e-12
        else 0.0
    )
    headline: dict[str, Any] = {
        "verdict": doubted[0] if doubted else "the images are aligned, and the map has no folds",
        "looks_aligned": not verdict.doubt,
        "evidence": verdict.summary(),
        "converged": converged,
        "newton_iterations": sum(
            level["steps"]
            for level in (stages[-1]["levels"] if stages[-1]["stage"] == "diffeo" else levels)
        ),
        "hessian_matvecs": sum(level.get("products", 0) for level in levels),
        "relative_mismatch": stages[-1].get("relative_mismatch", mismatch),
        "det_min": low,
        "det_max": high,
        "folded_voxels": folded,
        "edge_agreement": {"before": before.edges, "after": after.edges},
        "warnings": run.warnings,
        "fixed": names[0],
        "moving": names[1],
    }
    photograph = fixed.grid.planar and all(result._fixed.flips[1:])
    result._sheet = Slicer(
        fixed,
        moving,
        warped,
        warp,
        det,
        result.affine,
        judge,
        verdict.evidence,
        photograph,
        oriented,
    ).sheet()
    result.report = provenance() | headline | resources(run.world, run.seconds) | result.report
    return result


def _averaged(image: Volume) -> Volume:
    """Return means over blocks, whole on every rank, with outliers tamed and NaN removed."""
    grid, axes = image.grid, len(image.grid.axes)
    side = (grid.spacing * grid.shape)[grid.axes].prod() / _JUDGED_VOXELS[axes]
    steps = (
        np.rint(side ** (1 / axes) / grid.spacing)
        .clip(1, np.maximum(1, np.array(grid.shape) // 4))
        .astype(int)
    )
    image = image.averaged(steps)
    values = image.block[np.isfinite(image.block)]
    low, high = np.percentile(values, (0.5, 99.9)) if len(values) else (0, 1)
    return image.holding(
        ((np.nan_to_num(image.block, nan=low).clip(low, high) - low) / (high - low or 1)).astype(
            np.float32
        )
    )
