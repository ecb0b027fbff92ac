"""Runs the stages in order and composes their maps."""

import os
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from claire_py.diffeo.continuation import Continuation
from claire_py.diffeo.folds import hold_bound
from claire_py.errors import AlignmentError, InputError
from claire_py.geometry import Array, FileGrid
from claire_py.io.matrices import read_matrix
from claire_py.io.reading import ImageLike, as_pictures, open_single
from claire_py.io.source import NO_VOXEL_SIZE, Source
from claire_py.matching.judge import Judge
from claire_py.parallel.volume import Volume
from claire_py.pipeline import devices, diffeo_stage, folders, memory
from claire_py.pipeline.checkpoint import Checkpoints
from claire_py.pipeline.early_stages import EarlyStages
from claire_py.pipeline.judging import judge_of, upholder
from claire_py.pipeline.options import Options
from claire_py.pipeline.pose import Pose
from claire_py.pipeline.result import Result, load
from claire_py.pipeline.review import conclude
from claire_py.pipeline.run import Listener, Run, running
from claire_py.pipeline.subject import Subject
from claire_py.transport.deformation import Deformation, SplineMap
from claire_py.transport.mapping import Mapping, followed_by


def register(
    fixed: ImageLike,
    moving: ImageLike,
    *,
    stages: str | Sequence[str] | None = None,
    metric: str = "auto",
    preset: str = "default",
    beta: float | None = None,
    det_bound: float | None = None,
    fixed_mask: ImageLike | None = None,
    moving_mask: ImageLike | None = None,
    initial: str | os.PathLike[str] | Result | Array | None = None,
    threads: int | None = None,
    output: str | os.PathLike[str] | None = None,
    format: str = "nii.gz",
    save: str | Sequence[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    strict: bool = False,
    progress: Listener | None = None,
    comm: Any = None,
    **options: Any,
) -> Result:
    """Find the map from `fixed` to `moving`. Each is a path, a nibabel image or an array.

    The arguments are those of `claire-py register`; `options` takes device, optimizer, precision,
    model, beta_div, solver, preconditioner, continuation, shrink, lean, mirror and certify.

    initial: a matrix file, a result or its folder, or a 4×4 matrix from fixed to moving RAS.
    output: a folder for checkpoints and the result's files. Without it nothing is written.
    strict: raise `AlignmentError` unless the result looks aligned. Its files are written first.
    progress: called with a `Progress` for each line of news, on the first rank.
    comm: an mpi4py communicator, whose ranks all make this call. By default, all launched ranks.

    Raises `InputError` for files or options that cannot be used, and `ClaireError` otherwise.
    """
    with running(comm, threads, progress) as run:
        chosen = Options.of(
            stages=stages, metric=metric, preset=preset, beta=beta, det_bound=det_bound, **options
        )
        folder = folders.claim(output, run.world, format, save, overwrite, resume)
        opened = (
            open_single(fixed, run.world, "fixed image"),
            open_single(moving, run.world, "moving image"),
        )
        sources = as_pictures((fixed, moving), opened)
        masks = [
            None if mask is None else open_single(mask, run.world, "mask", source.file_grid)
            for mask, source in zip((fixed_mask, moving_mask), sources, strict=True)
        ]
        job = _Job(run, chosen, *sources)
        job.prepare(masks, initial)
        if folder is not None and resume and folders.finished(folder, run.world, job.identity):
            run.tell("output", "the result is complete already")
            return _accepted(load(folder, comm=comm), strict)
        result = job.register(folder, resume)
        result._gives_arrays = isinstance(fixed, np.ndarray)
        if isinstance(moving, np.ndarray) and sources[1].colour:
            result._colours = as_pictures((fixed, moving.copy()), opened)[1]
        if folder is not None:
            run.tell("output", f"writing to {folder}")
            result.save(folder, format=format, save=save, overwrite=True)
        return _accepted(result, strict)


def _accepted(result: Result, strict: bool) -> Result:
    if strict and not result.report["looks_aligned"]:
        raise AlignmentError(f"--strict stops here, as {result.report['verdict']}; see the report")
    return result


class _Job:
    def __init__(self, run: Run, options: Options, fixed: Source, moving: Source) -> None:
        self.run, self.options, self.sources = run, options, (fixed, moving)
        if fixed.file_grid.grid.planar != moving.file_grid.grid.planar:
            flat, solid = (fixed, moving) if fixed.file_grid.grid.planar else (moving, fixed)
            raise InputError(
                f"{flat.name} is 2D and {solid.name} is 3D; "
                "give a slice of the volume, or two volumes"
            )
        largest = max(self.sources, key=lambda source: source.file_grid.grid.size)
        memory.require(run.world, largest.file_grid.grid.size, memory.FILES, largest.name)
        if options.optimizer == "tao":
            diffeo_stage.choose_optimizer(options, run.world)
        self.device = devices.choose(options.device, run.world)

    def prepare(self, masks: list[Source | None], initial: object) -> None:
        world, (fixed, moving) = self.run.world, self.sources
        self.initial = _initial_matrix(initial, fixed.file_grid, moving.file_grid, self.run)
        self.subjects = self.run.each(
            lambda i: Subject.of(self.sources[i].name, self.sources[i].grey(world), masks[i]),
            (0, 1),
        )
        self.identity = self.options.decisive() | {
            "fixed image or mask": self.subjects[0].fingerprint,
            "moving image or mask": self.subjects[1].fingerprint,
            "initial": None if self.initial is None else self.initial.round(9).tolist(),
        }

    def register(self, folder: Path | None, resume: bool) -> Result:
        run, options, region = self.run, self.options, self.subjects[0].grid
        checkpoints = Checkpoints(folder or Path(), run.world, self.identity)
        resumed = resume and checkpoints.load()
        run.mention_compiling()
        judge = judge_of(self.subjects, run)
        early = EarlyStages(self.subjects[0], self.subjects[1], judge, options, run, self.device)
        if resumed:
            run.tell("input", f"going on from {checkpoints.path}")
            early.catch_up(checkpoints.earlier)
        else:
            checkpoints.earlier, checkpoints.fields = early.run(self.initial)
        self.subjects = list(early.subjects)
        del early
        for source in self.sources:
            for assumption in source.assumptions:
                run.warn(f"{source.name} {assumption}")
        matrix, metric = np.array(checkpoints.earlier["matrix"]), checkpoints.earlier["metric"]
        records, spline = list(checkpoints.earlier["stages"]), checkpoints.fields.get("bspline")
        maps: tuple[Deformation, ...] = (SplineMap(spline),) if spline else ()
        warp = None
        if "diffeo" in options.stages:
            so_far = Mapping(run.world, region, matrix, maps)
            solver, planned = self._solver(
                so_far, metric, judge, checkpoints.fields.get("velocity")
            )
            velocities, record = diffeo_stage.solve(solver, run, checkpoints if folder else None)
            del solver
            bounded = hold_bound(velocities, region, False, record["det_bound"])
            warp = None if maps else bounded.warp
            maps = (*bounded.maps, *maps)
            records.append(record | planned | {"repairs": bounded.repairs})
            del bounded
        self.subjects.clear()
        details = {
            "metric": metric,
            "same_contrast": checkpoints.earlier["same_contrast"],
            "device": devices.used(self.device, run.world),
            "options": asdict(options),
            "identity": self.identity,
            "stages": records,
        }
        fixed, moving = self.sources
        result = Result(
            Mapping(run.world, region, matrix, maps), fixed.file_grid, moving.file_grid, details
        )
        result._forward = warp and followed_by(matrix, warp)
        # Reading the images again is cheaper than holding them through the solve.
        images = run.each(lambda source: source.grey(run.world), self.sources)
        poses = [Pose.restored(fields) for fields in checkpoints.earlier["poses"]]
        oriented = not (region.planar and NO_VOXEL_SIZE in fixed.assumptions)
        return conclude(result, images, (fixed.name, moving.name), run, judge, poses, oriented)

    def _solver(
        self, so_far: Mapping, metric: str, judge: Judge, stopped: Volume | None
    ) -> tuple[Continuation, dict[str, Any]]:
        """stopped: a checkpoint's velocity, whose box the solve must keep."""
        fixed, moving = self.subjects
        self.subjects.clear()
        space, first = diffeo_stage.solver_space(
            fixed, moving, so_far.matrix, self.options, stopped
        )
        recipe, planned = diffeo_stage.plan(self.options, metric, space, self.run)
        scene = diffeo_stage.make_scene(fixed, moving, so_far, metric, space, first)
        credible = None if metric == "ssd" else upholder(judge, so_far, self.run)
        return Continuation(scene, recipe, credible), planned


def _initial_matrix(initial: object, fixed: FileGrid, moving: FileGrid, run: Run) -> Array | None:
    if isinstance(initial, str | os.PathLike):
        path = Path(initial)
        if not (path.is_dir() or path.name == "result.h5"):
            with run.world.together():
                return read_matrix(path, fixed, moving)
        initial = load(path, comm=run.world.comm)
    if isinstance(initial, Result):
        if initial._mapping.deformations:
            run.warn("only the linear part of the earlier result is used as the start")
        return initial.affine
    if initial is None:
        return None
    matrix = np.array(initial, float)
    if (
        matrix.shape != (4, 4)
        or not np.isfinite(matrix).all()
        or np.linalg.cond(matrix[:3, :3]) > 1e8
    ):
        raise InputError(
            "the initial matrix is not an invertible 4x4 matrix; give one from fixed to moving RAS"
        )
    return matrix
