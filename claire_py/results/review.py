"""Judges a finished map, and writes its report from the stages' records."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import NamedTuple

import numpy as np

from claire_py.advice import fitted
from claire_py.geometry import Array, FileGrid
from claire_py.io.source import NO_VOXEL_SIZE, Source
from claire_py.kernels.backend import CPU, Backend
from claire_py.matching.judge import Judge
from claire_py.pair.agreement import Agreement, agreement
from claire_py.pair.judging import beyond_matrix
from claire_py.parallel.volume import Volume
from claire_py.parallel.world import World
from claire_py.pose.contest import Pose
from claire_py.report.contents import Report, provenance
from claire_py.results.finished import Finished
from claire_py.results.sampling import warped_image
from claire_py.results.slices import Slicer
from claire_py.results.verdict import Verdict
from claire_py.runtime.run import resources
from claire_py.stages.diffeo import Deformed
from claire_py.stages.metric import Choice
from claire_py.stages.records import Entry, Optimised, Records
from claire_py.stages.rivals import Rivals
from claire_py.stages.stage import Job
from claire_py.stored import Json
from claire_py.transport.blockwise import surveyed
from claire_py.transport.mapping import Mapping, jacobian, regrid

_JUDGED_VOXELS = {2: 20_000, 3: 300_000}
_STRAY_LANDMARKS = 0.03  # Of the longest side.


class Original(NamedTuple):
    """An input in its own intensities. oriented: its file tells its sides."""

    name: str
    grid: FileGrid
    image: Volume
    oriented: bool = True

    @classmethod
    def of(cls, source: Source, world: World, backend: Backend = CPU) -> "Original":
        oriented = not (source.file_grid.grid.planar and NO_VOXEL_SIZE in source.assumptions)
        return cls(source.name, source.file_grid, source.grey(world).on(backend), oriented)


def conclude(
    mapping: Mapping, originals: Sequence[Original], judge: Judge, job: Job, identity: Json
) -> Finished:
    (fixed, moving), run, records, matrix = originals, job.run, job.records, mapping.matrix
    warp = mapping.on_region() if job.full is None else mapping.warp(fixed.image.grid)
    warped, det = warped_image(moving.image, warp, None, mapping.periodic), jacobian(warp)
    low, high, folded = _det_figures(mapping, det, job.full is not None)
    small = _averaged(fixed.image)
    before = agreement(small, regrid(_averaged(moving.image), small.grid))
    after = agreement(small, _averaged(warped))
    poses = [Pose.restored(pose) for rivals in records.of(Rivals) for pose in rivals.poses]
    beyond = beyond_matrix(warp, matrix) if mapping.deformations else None
    verdict = Verdict.of(judge, poses, matrix, beyond, _remedy(job))
    unconverged = [last.stage for last in records.of(Optimised)[-1:] if not last.converged]
    doubts = _doubts(verdict, folded, unconverged)
    apart = None
    if (marks := job.guides.landmarks) is not None:
        apart = float(np.linalg.norm(mapping.move(marks.fixed) - marks.moving, axis=1).mean())
        apart = run.world.broadcast(apart)
        if apart > _STRAY_LANDMARKS * moving.grid.grid.longest_side:
            doubts.append(f"the landmarks stay {apart:.3g} mm apart; check that their rows match")
    doubts = [fitted(doubt, run.flags) for doubt in doubts]
    for doubt in doubts:
        run.warn(doubt)
    photograph = fixed.grid.photograph
    images = fixed.image, moving.image, warped, warp, det
    sheet = Slicer(*images, matrix, judge, verdict.evidence, photograph, fixed.oriented).sheet()
    choice, (steps, products, mismatch) = records.last(Choice), _effort(records, before, after)
    report: Report = {
        **provenance(),
        "verdict": doubts[0] if doubts else "the images are aligned, and the map has no folds",
        "looks_aligned": not verdict.doubt,
        "evidence": verdict.summary(),
        "converged": not unconverged,
        "newton_iterations": steps,
        "hessian_matvecs": products,
        "relative_mismatch": mismatch,
        "det_min": low,
        "det_max": high,
        "folded_voxels": folded,
        "edge_agreement": {"before": before.edges, "after": after.edges},
        "warnings": run.warnings,
        "fixed": fixed.name,
        "moving": moving.name,
        **resources(run.world, run.seconds, run.backend),
        "device": _devices(records, run.backend),
        "metric": choice.metric,
        "options": asdict(job.options),
        "identity": identity,
        "stages": records.entries(),
    }
    if choice.same_contrast is not None:
        report["same_contrast"] = choice.same_contrast
    if apart is not None:
        report["landmark_error_mm"] = apart
    if job.fill is not None:  # Only now, since it must not sway the figures.
        report["fill"], warped = repr(job.fill), warped_image(moving.image, warp, job.fill)
    if job.full is None:
        return Finished(mapping, fixed.grid, moving.grid, report, warped, sheet)
    report["coarse_shape"], (here, there) = list(fixed.grid.shape), job.full.originals
    return Finished(mapping, here.file_grid, there.file_grid, report, there, sheet)


def _devices(records: Records, last: Backend) -> str:
    """Return "cpu", "cuda", or "cuda and cpu" if the stages did not all run on one."""
    names = {last.name, *(entry.device for entry in records.of(Entry) if entry.device)}
    return " and ".join(sorted(names, reverse=True))


def _det_figures(mapping: Mapping, det: Volume, coarse: bool) -> tuple[float, float, int]:
    """Return the range of det J, and at how many voxels it folds. coarse: `det` shows too few."""
    mirrored = np.linalg.det(mapping.matrix) < 0

    def folds(values: Array) -> Array:
        return values >= 0 if mirrored else values <= 0

    if not coarse:
        ends = det.range()
        mine = int(np.count_nonzero(folds(det.block))) if folds(np.array(ends)).any() else 0
        return *ends, int(det.world.sum(mine))
    if not mapping.deformations:
        return (constant := float(np.linalg.det(mapping.matrix))), constant, 0
    return surveyed(mapping.replicated().route(), mapping.region, det.world, folds)[:3]


def _remedy(job: Job) -> str:
    """Return what, among the things that the user has chosen, can keep a run from the best pose."""
    if job.start == "--landmarks":
        return "check that the rows of the landmarks match, or drop --landmarks"
    if "global" not in job.options.stages:
        return "add the global stage" + " and drop --initial" * bool(job.start)
    return "drop --initial" * bool(job.start)


def _doubts(verdict: Verdict, folded: int, unconverged: list[str]) -> list[str]:
    doubts = [verdict.doubt] if verdict.doubt else []
    if folded:
        doubts.append(f"the map folds at {folded} voxels; use the diffeo stage with --det-bound")
    return doubts + [f"the {stage} stage stopped before it converged" for stage in unconverged]


def _effort(records: Records, before: Agreement, after: Agreement) -> tuple[int, int, float]:
    """Return the steps, the Hessian products and the mismatch: the diffeo stage's, if it ran."""
    if deformed := records.of(Deformed):
        levels = deformed[-1].levels
        steps, products = (
            sum(one["steps"] for one in levels),
            sum(one["products"] for one in levels),
        )
        return steps, products, deformed[-1].relative_mismatch
    steps = sum(level["steps"] for fit in records.of(Optimised) for level in fit.levels)
    start = before.squared_difference
    return steps, 0, after.squared_difference / start if start > 1e-12 else 0.0


def _averaged(image: Volume) -> Volume:
    """Return means over blocks, on every rank's host, with outliers tamed and NaN removed."""
    grid, axes = image.grid, len(image.grid.axes)
    side = (grid.spacing * grid.shape)[grid.axes].prod() / _JUDGED_VOXELS[axes]
    steps = (
        np.rint(side ** (1 / axes) / grid.spacing)
        .clip(1, np.maximum(1, np.array(grid.shape) // 4))
        .astype(int)
    )
    image = image.averaged(steps).on(CPU)
    values = image.block[np.isfinite(image.block)]
    low, high = np.percentile(values, (0.5, 99.9)) if len(values) else (0, 1)
    return image.holding(
        ((np.nan_to_num(image.block, nan=low).clip(low, high) - low) / (high - low or 1)).astype(
            np.float32
        )
    )
