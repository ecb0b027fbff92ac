"""Gives the verdict on a finished map, and writes its report from the stages' records."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import NamedTuple

import numpy as np

from claire_py.advice import fitted
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, FileGrid
from claire_py.images.agreement import Agreement, agreement
from claire_py.images.sampling import Sampling, warped_image
from claire_py.io.source import Source
from claire_py.kernels.backend import CPU, Backend
from claire_py.large.chunks import survey_in_chunks
from claire_py.large.coarse import LargePair
from claire_py.maps.mapping import Mapping, jacobian, regrid
from claire_py.options import Options
from claire_py.pipeline.diffeo import DiffeoRecord
from claire_py.pipeline.initial import FROM_HEADERS, InitialMap
from claire_py.pipeline.model import ModelRecord
from claire_py.pipeline.pair import Pair
from claire_py.pipeline.pose import RivalsRecord
from claire_py.pipeline.records import OptimiserRecord, Records, StageRecord
from claire_py.pipeline.tiles import TilesRecord
from claire_py.pose.landmarks import LandmarkPairs
from claire_py.pose.matcher import beyond_matrix
from claire_py.pose.ranking import Pose
from claire_py.pose.verdict import Verdict
from claire_py.results.confidence import confidence_of
from claire_py.results.finished import Registration
from claire_py.results.likeness import anatomy_in, likeness_of, sketched
from claire_py.results.report import crops
from claire_py.results.report.contents import Report, provenance
from claire_py.results.report.facing import Facing
from claire_py.results.report.resources import resources
from claire_py.results.report.slices import GLANCE_PIXELS, Slicer, middle_planes
from claire_py.results.report.viewer import SliceSheet
from claire_py.runtime.run import Run
from claire_py.solver.history import summed
from claire_py.stored import Json

_COMPARED_VOXELS = {2: 20_000, 3: 300_000}  # Of the copies whose edges are compared.
_STRAY_LANDMARKS = 0.03  # Of the longest side.
_USUAL = Sampling()
_RANGE = 0.5, 99.9  # Percentiles.


class InputImage(NamedTuple):
    """An input in its own intensities. oriented: its file tells its sides."""

    name: str
    grid: FileGrid
    image: Volume
    oriented: bool = True

    @classmethod
    def of(cls, source: Source, image: Volume, backend: Backend = CPU) -> "InputImage":
        return cls(source.name, source.file_grid, image.on(backend), source.shows_sides)

    @property
    def facing(self) -> Facing:
        return Facing.of(self.grid, self.oriented)


def as_reported(sampling: Sampling) -> dict[str, str | None]:
    """Return what a report says of the user's wishes for `warped`."""
    return {
        "fill": None if sampling.fill is None else repr(sampling.fill),
        "dtype": None if sampling.stored is None else sampling.stored.name,
    }


def conclude(
    mapping: Mapping,
    records: Records,
    originals: Sequence[InputImage],
    pair: Pair,
    options: Options,
    identity: Json,
    run: Run,
    *,
    given: InitialMap = FROM_HEADERS,
    landmarks: LandmarkPairs | None = None,
    large: LargePair | None = None,
    sampling: Sampling = _USUAL,
) -> Registration:
    """pair: as the stages saw it. Only its matchers and its copies are used.

    large: the images, if `originals` are coarse copies. sampling: the user's, for `warped`.
    """
    (fixed, moving), matrix, matcher = originals, mapping.matrix, pair.whole.matcher
    warp = mapping.on_region() if large is None else mapping.warp(fixed.image.grid)
    warped, det = (
        warped_image(moving.image, warp, None, mapping.periodic),
        jacobian(warp, mapping.matrix),
    )
    low, high, folded = _det_figures(mapping, records, det, large is not None)
    small = _averaged(fixed.image)
    before = agreement(small, regrid(_averaged(moving.image), small.grid))
    after = agreement(small, _averaged(warped))
    poses = [Pose.restored(pose) for rivals in records.of(RivalsRecord) for pose in rivals.poses]
    beyond = beyond_matrix(warp, matrix) if mapping.deformations else None
    choice = records.of(ModelRecord)[-1]
    one_contrast = choice.metric not in ("ngf", "mi")
    confidence, strains = confidence_of(pair.copies, mapping, warp, one_contrast)
    remedy = _remedy(options, given)
    verdict = Verdict.of(matcher, poses, matrix, beyond, remedy, strains, pair.matcher)
    unconverged = [last.stage for last in records.of(OptimiserRecord)[-1:] if not last.converged]
    doubts = _doubts(verdict, folded, unconverged)
    apart = None
    if landmarks is not None:
        apart = landmarks.distance(mapping.move)
        apart = run.world.broadcast(apart)
        if apart > _STRAY_LANDMARKS * moving.grid.grid.longest_side:
            doubts.append(f"the landmarks stay {apart:.3g} mm apart; check that their rows match")
    doubts = [fitted(doubt, run.flags) for doubt in doubts]
    for doubt in doubts:
        run.warn(doubt)
    sketches, windows = sketched(fixed.image, warped, moving.image)
    middle, ends = run.world.broadcast(anatomy_in(fixed.image.grid, *sketches))
    images, facing = (fixed.image, moving.image, warped, warp, det, confidence), fixed.facing
    slicer = Slicer(*images, windows, matrix, matcher, verdict.evidence, facing)
    details = []
    if large is not None or crops.is_worth_cropping(mapping.region):
        read = crops.of_files(large, mapping) if large else crops.of_volumes(fixed.image, warped)
        details = crops.crops(mapping.region, read, sketches, windows, facing)
    small_planes = middle_planes(fixed.image, warped, windows, facing, middle, GLANCE_PIXELS)
    sheet = SliceSheet(slicer.stacks(middle, ends), small_planes, details)
    steps, products, mismatch = _effort(records, before, after)
    fft = next((solved.fft for solved in records.of(DiffeoRecord)), None)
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
        "likeness": likeness_of(*sketches, warp, matrix),
        "warnings": run.warnings,
        "fixed": fixed.name,
        "moving": moving.name,
        **resources(run.world, run.seconds, run.backend, fft),
        "device": _devices(records, run.backend),
        "metric": choice.metric,
        "options": asdict(options),
        "identity": identity,
        "stages": records.entries(),
    }
    if choice.same_contrast is not None:
        report["same_contrast"] = choice.same_contrast
    if apart is not None:
        report["landmark_error_mm"] = apart
    if (fill := sampling.fill) is not None:  # Only now, since it must not sway the figures.
        report["fill"], warped = repr(fill), warped_image(moving.image, warp, fill)
    if sampling.stored is not None:
        report["dtype"] = sampling.stored.name
    finished = Registration(mapping, fixed.grid, moving.grid, report, warped, sheet, confidence)
    finished.inverse_warped = fixed.image
    if large is not None:
        report["coarse_shape"], (here, there) = list(fixed.grid.shape), large.originals
        finished.fixed, finished.moving = here.file_grid, there.file_grid
        finished.inverse_warped, finished.warped = here, there
    return finished


def _devices(records: Records, last: Backend) -> str:
    """Return "cpu", "cuda", or "cuda and cpu" if the stages did not all run on one."""
    names = {last.name, *(entry.device for entry in records.of(StageRecord) if entry.device)}
    return " and ".join(sorted(names, reverse=True))


def _det_figures(
    mapping: Mapping, records: Records, det: Volume, coarse: bool
) -> tuple[float, float, int]:
    """Return the range of det J, and at how many voxels it folds. coarse: `det` shows too few."""
    mirrored = np.linalg.det(mapping.matrix) < 0

    def folds(values: Array) -> Array:
        return values >= 0 if mirrored else values <= 0

    if not coarse:
        ends = det.range()
        mine = int(np.count_nonzero(folds(det.local))) if folds(np.array(ends)).any() else 0
        return *ends, int(det.world.sum(mine))
    solved = [one for one in records if isinstance(one, DiffeoRecord | TilesRecord)]
    known = solved[-1].det_range if solved and len(mapping.deformations) == 1 else None
    if known or not mapping.deformations:
        low, high = sorted(np.linalg.det(mapping.matrix) * np.array(known or (1.0, 1.0)))
        return float(low), float(high), 0
    return survey_in_chunks(mapping, folds)[:3]


def _remedy(options: Options, given: InitialMap) -> str:
    """Return what, among the things that the user has chosen, can keep a run from the best pose."""
    if given.option == "--landmarks":
        return "check that the rows of the landmarks match, or drop --landmarks"
    if "global" not in options.stages:
        return "add the global stage" + " and drop --initial" * bool(given.option)
    return "drop --initial" * bool(given.option)


def _doubts(verdict: Verdict, folded: int, unconverged: list[str]) -> list[str]:
    doubts = [verdict.doubt] if verdict.doubt else []
    if folded:
        doubts.append(f"the map folds at {folded} voxels; use the diffeo stage with --det-bound")
    return doubts + [f"the {stage} stage stopped before it converged" for stage in unconverged]


def _effort(records: Records, before: Agreement, after: Agreement) -> tuple[int, int, float]:
    """Return the steps, the Hessian products and the mismatch: the diffeo stage's, if it ran."""
    for solved in records.of(DiffeoRecord):
        levels = solved.levels
        return summed(levels, "steps"), summed(levels, "products"), solved.relative_mismatch
    steps = sum(level["steps"] for fit in records.of(OptimiserRecord) for level in fit.levels)
    start = before.squared_difference
    return steps, 0, after.squared_difference / start if start > 1e-12 else 0.0


def _averaged(image: Volume) -> Volume:
    """Return means over boxes, on every rank's host, with outliers tamed and NaN removed."""
    grid, axes = image.grid, len(image.grid.axes)
    side = (grid.spacing * grid.shape)[grid.axes].prod() / _COMPARED_VOXELS[axes]
    steps = (
        np.rint(side ** (1 / axes) / grid.spacing)
        .clip(1, np.maximum(1, np.array(grid.shape) // 4))
        .astype(int)
    )
    image = image.averaged(steps).on(CPU)
    values = image.local[np.isfinite(image.local)]
    low, high = np.percentile(values, _RANGE) if len(values) else (0, 1)
    return image.holding(
        ((np.nan_to_num(image.local, nan=low).clip(low, high) - low) / (high - low or 1)).astype(
            np.float32
        )
    )
