"""`register`: opens the pair, runs the stages, and judges and saves the map."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from claire_py.errors import AlignmentError, InputError
from claire_py.geometry import Array
from claire_py.io.matrices import read_matrix
from claire_py.io.reading import ImageLike, as_pictures, open_single
from claire_py.io.source import NO_VOXEL_SIZE, Source
from claire_py.options import Options
from claire_py.pair.pair import Pair
from claire_py.parallel.world import Communicator, World
from claire_py.results import container, folders
from claire_py.results.finished import Finished
from claire_py.results.result import Result, unwrapped
from claire_py.results.review import Original, conclude
from claire_py.results.saving import save_result
from claire_py.runtime import devices, memory
from claire_py.runtime.checkpoint import Checkpoints
from claire_py.runtime.run import Listener, Run, running
from claire_py.solving.planning import choose_optimizer
from claire_py.stages.driver import run_stages
from claire_py.stages.stage import Job
from claire_py.stored import Json

Initial = str | os.PathLike[str] | Result | Array | None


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
    initial: Initial = None,
    threads: int | None = None,
    output: str | os.PathLike[str] | None = None,
    format: str = "nii.gz",
    save: str | Sequence[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    strict: bool = False,
    progress: Listener | None = None,
    comm: Communicator = None,
    **options: object,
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
        world = run.world
        chosen = Options.of(
            stages=stages, metric=metric, preset=preset, beta=beta, det_bound=det_bound, **options
        )
        folder = folders.claim(output, world, format, save, overwrite, resume)
        opened = (
            open_single(fixed, world, "fixed image"),
            open_single(moving, world, "moving image"),
        )
        sources = as_pictures((fixed, moving), opened)
        masks = [
            None if mask is None else open_single(mask, world, "mask", source.file_grid)
            for mask, source in zip((fixed_mask, moving_mask), sources, strict=True)
        ]
        _require_feasible(sources, chosen, world)
        pair = Pair(sources, masks, run, devices.choose(chosen.device, world))
        job = Job(chosen, run, _initial_matrix(initial, sources, run))
        identity = _identity(pair, job)
        if folder is not None:
            if resume and folders.finished(folder, world, identity):
                run.tell("output", "the result is complete already")
                return _accepted(Result(container.read_result(folder, world)), strict)
            job.checkpoints = Checkpoints(folder, world, identity)
            job.stopped = job.checkpoints.load() if resume else None
        finished = _registered(pair, job, identity)
        if folder is not None:
            run.tell("output", f"writing to {folder}")
            save_result(finished, folder, format, save, overwrite=True)
        colours = None
        if isinstance(moving, np.ndarray) and sources[1].colour:
            colours = as_pictures((fixed, moving.copy()), opened)[1]
        return _accepted(Result(finished, isinstance(fixed, np.ndarray), colours), strict)


def _registered(pair: Pair, job: Job, identity: Json) -> Finished:
    run = job.run
    run.mention_compiling()
    if job.checkpoints is not None and job.stopped is not None:
        run.tell("input", f"going on from {job.checkpoints.path}")
    mapping = run_stages(pair, job)

    def original(source: Source) -> Original:
        """Reading the images again is cheaper than holding them through the solve."""
        oriented = not (source.file_grid.grid.planar and NO_VOXEL_SIZE in source.assumptions)
        return Original(source.name, source.file_grid, source.grey(run.world), oriented)

    finished = conclude(mapping, run.each(original, pair.sources), pair.judge, job, identity)
    finished.report["device"] = devices.used(pair.device, run.world)
    return finished


def _accepted(result: Result, strict: bool) -> Result:
    if strict and not result.report["looks_aligned"]:
        raise AlignmentError(f"--strict stops here, as {result.report['verdict']}; see the report")
    return result


def _require_feasible(sources: Sequence[Source], options: Options, world: World) -> None:
    """Refuse what the headers and the options already rule out."""
    solid, flat = sorted(sources, key=lambda source: source.file_grid.grid.planar)
    if flat.file_grid.grid.planar != solid.file_grid.grid.planar:
        raise InputError(
            f"{flat.name} is 2D and {solid.name} is 3D; give a slice of the volume, or two volumes"
        )
    largest = max(sources, key=lambda source: source.file_grid.grid.size)
    memory.require(world, largest.file_grid.grid.size, memory.FILES, largest.name)
    if options.optimizer == "tao":
        choose_optimizer(options, world)


def _identity(pair: Pair, job: Job) -> Json:
    """Return what a resumed run must share with this one."""
    return job.options.decisive() | {
        "fixed image or mask": pair.fixed.fingerprint,
        "moving image or mask": pair.moving.fingerprint,
        "initial": None if job.initial is None else job.initial.round(9).tolist(),
    }


def _initial_matrix(initial: Initial, sources: Sequence[Source], run: Run) -> Array | None:
    if isinstance(initial, str | os.PathLike):
        path = Path(initial)
        if not (path.is_dir() or path.name == container.NAME):
            with run.world.together():
                return read_matrix(path, sources[0].file_grid, sources[1].file_grid)
        initial = Result(container.read_result(path, run.world))
    if isinstance(initial, Result):
        if unwrapped(initial).mapping.deformations:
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
