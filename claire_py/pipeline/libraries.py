"""Chooses between our own optimiser and transform, and those of PETSc and mpi4py-fft."""

import os
import time
from dataclasses import replace

import numpy as np

from claire_py.errors import InputError
from claire_py.fields.space import Space
from claire_py.geometry import Array
from claire_py.kernels import threads
from claire_py.kernels.backend import CPU, Backend
from claire_py.options import Options
from claire_py.runtime import petsc, pfft
from claire_py.runtime.world import World
from claire_py.solver import tao
from claire_py.solver.images import coarser_shape

PRECISIONS: dict[str, np.dtype] = {"single": np.dtype(np.float32), "double": np.dtype(np.float64)}
_SAME_STEPS = ("gauss-newton", "newton")  # As TAO takes them, so that ranks give one rank's map.
_TOLERATED = 1.1  # Times the seconds of our own transform.
_TURNS = 3


def choose_optimizer(
    options: Options, world: World, voxels: float = 0, backend: Backend = CPU
) -> str:
    """Unasked, TAO serves ranks that solve on the CPU, and those who tune it."""
    usual = world.size > 1 and options.solver in _SAME_STEPS
    wanted = options.optimizer == "auto" and backend is CPU and (usual or is_tuned(world))
    if options.optimizer != "tao" and (not wanted or options.lean or petsc.would_wait(world)):
        return "builtin"
    obstacle = (
        "TAO has no plain descent; use --optimizer builtin"
        if options.solver == "descent"
        else petsc.obstacle(world, voxels)
    )
    if options.optimizer == "tao" and obstacle:
        raise InputError(f"--optimizer tao cannot run: {obstacle}")
    if obstacle or (
        options.optimizer == "auto"
        and petsc.scalar_bytes() < PRECISIONS[options.precision].itemsize
    ):
        return "builtin"
    with world.together():
        tao.require_options(options.solver)
    return "tao"


def is_tuned(world: World) -> bool:
    return bool(world.max(bool(os.environ.get("PETSC_OPTIONS"))))


def require_libraries(options: Options, world: World, voxels: float = 0) -> None:
    """Refuse what was asked for by name, and cannot run."""
    if options.optimizer == "tao":
        choose_optimizer(options, world, voxels)
    if options.fft == "mpi4py-fft":
        with world.together():
            if obstacle := pfft.obstacle(PRECISIONS[options.precision], voxels / world.size):
                raise InputError(f"--fft mpi4py-fft cannot run: {obstacle}")


def choose_fft(options: Options, space: Space) -> str:
    """Which is faster depends on the CPU and on the network, so on ranks both are timed."""
    world = space.world
    if options.fft != "auto":
        return options.fft
    if world.size == 1 or space.backend is not CPU or options.lean:
        return "builtin"
    if world.max(bool(pfft.obstacle(space.dtype, space.grid.size / world.size))):
        return "builtin"
    half = space.resized(coarser_shape(space, 2 * options.shrink))  # It has the most transforms.
    rivals = [replace(half, fft=name) for name in ("builtin", "mpi4py-fft")]
    image = threads.copy(1, half.field(1))[0]
    turns = [[_seconds(rival, image) for rival in rivals] for _ in range(_TURNS)]
    ours, theirs = world.max(np.array(turns)).min(0)
    return rivals[bool(theirs <= _TOLERATED * ours)].fft


def _seconds(space: Space, image: Array) -> float:
    space.world.barrier()
    began = time.perf_counter()
    space.synthesise(space.analyse(image))
    return time.perf_counter() - began


def keeps_to_cpu(options: Options, world: World) -> str:
    """Return what among the options keeps the diffeo stage from a GPU, if anything."""
    if "diffeo" not in options.stages:
        return ""
    if options.precision == "double":
        return "--precision double"
    if options.fft == "mpi4py-fft":
        return "mpi4py-fft"
    asked = options.optimizer == "tao" or is_tuned(world)
    return "TAO" if asked and choose_optimizer(options, world) == "tao" else ""
