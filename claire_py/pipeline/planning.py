"""Fits the solver to the machine: which optimiser, and how much memory."""

import math
import os
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from claire_py.errors import InputError
from claire_py.fields.space import Space
from claire_py.kernels.backend import CPU
from claire_py.options import Options
from claire_py.pipeline.schedules import ModelChoice, schedule_for
from claire_py.runtime import gpu_memory, memory
from claire_py.runtime.heap import ROOM_FOR_GAPS, keep_freed_memory
from claire_py.runtime.world import World
from claire_py.solver import tao
from claire_py.solver.images import coarser_shape
from claire_py.solver.memory import footprint
from claire_py.solver.schedule import Schedule

PRECISIONS: dict[str, np.dtype] = {"single": np.dtype(np.float32), "double": np.dtype(np.float64)}
_BESIDE_A_GPU = 40  # Bytes a voxel that the host holds: a checkpoint, as it is written.


class Plan(NamedTuple):
    schedule: Schedule
    lean: bool
    bytes_per_rank: int
    gpu_bytes: int | None = None


def choose_optimizer(options: Options, world: World, voxels: float = 0) -> str:
    """TAO takes the same steps, in more time and memory, so it is for those who ask or tune it."""
    wanted = options.optimizer == "auto" and os.environ.get("PETSC_OPTIONS")
    if options.optimizer != "tao" and (not wanted or tao.would_wait(world)):
        return "builtin"
    obstacle = (
        "TAO has no plain descent; use --optimizer builtin"
        if options.solver == "descent"
        else tao.obstacle(world, voxels)
    )
    if options.optimizer == "tao":
        if obstacle:
            raise InputError(f"--optimizer tao cannot run: {obstacle}")
        return "tao"
    narrower = not obstacle and tao.scalar_bytes() < PRECISIONS[options.precision].itemsize
    return "builtin" if obstacle or narrower or options.lean else "tao"


def plan_for(
    options: Options,
    choice: ModelChoice,
    space: Space,
    channels: int = 1,
    oversampling: float = 1.0,
) -> Plan:
    """The plan is lean if nothing else fits in memory."""
    world, backend = space.world, space.backend
    voxels = math.prod(coarser_shape(space, options.shrink))

    def planned(settled: Options) -> tuple[Schedule, int, tuple[float, int]]:
        """Return the schedule, its bytes a voxel on the host, and its load on a GPU."""
        schedule = schedule_for(settled, choice, space, oversampling)
        dearest = schedule.finest_preconditioner(voxels)
        host, gpu = footprint(
            replace(settled, metric=choice.metric, preconditioner=dearest), channels
        )
        load = gpu_memory.with_images(voxels, space.grid.size, gpu), gpu
        return schedule, host if backend is CPU else _BESIDE_A_GPU, load

    optimizer = choose_optimizer(options, world, voxels)
    schedule, per_voxel, load = planned(replace(options, optimizer=optimizer))
    fits = memory.fits(world, voxels, per_voxel) and gpu_memory.fits(backend, world, *load)
    if lean := options.lean or not fits:
        cheapest = options.preconditioner.replace("auto", "shifted")
        schedule, per_voxel, load = planned(replace(options, preconditioner=cheapest))
    what = "the diffeo stage", f", or solve on a coarser grid with --shrink {2 * options.shrink}"
    need = memory.require(world, voxels, per_voxel, *what)
    gpu_bytes = gpu_memory.require(backend, world, *load, *what)
    keep_freed_memory(not lean and memory.fits(world, ROOM_FOR_GAPS * voxels, per_voxel))
    return Plan(schedule, lean, need, gpu_bytes)


def keeps_to_cpu(options: Options, world: World) -> str:
    """Return what among the options cannot run on a GPU, if anything."""
    if "diffeo" not in options.stages:
        return ""
    if options.precision == "double":
        return "--precision double"
    return "TAO" if choose_optimizer(options, world) == "tao" else ""
