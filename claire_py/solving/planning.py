"""Fits the solver to the machine: which optimiser, and how much memory."""

import math
import os
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from claire_py.diffeo import tao
from claire_py.diffeo.recipe import Recipe
from claire_py.diffeo.scene import coarser_shape
from claire_py.errors import InputError
from claire_py.kernels.backend import CPU, Backend
from claire_py.options import Options
from claire_py.parallel.world import World
from claire_py.runtime import gpu_memory, memory
from claire_py.runtime.heap import ROOM_FOR_GAPS, keep_freed_memory
from claire_py.solving.presets import Manner, recipe_for
from claire_py.spectral.space import Space

PRECISIONS: dict[str, np.dtype] = {"single": np.dtype(np.float32), "double": np.dtype(np.float64)}


class Plan(NamedTuple):
    recipe: Recipe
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
    options: Options, manner: Manner, space: Space, channels: int = 1, last: float = 1.0
) -> Plan:
    """The plan is lean if nothing else fits in memory. last: as for `recipe_for`."""
    world, voxels = space.world, math.prod(coarser_shape(space, options.shrink))
    optimizer = choose_optimizer(options, world, voxels)

    def features() -> list[str]:
        # Where coarse grids come first, "auto" never takes two levels on the finest.
        cold = manner.metric == "ssd" and "grid" not in options.continuation
        preconditioner = options.preconditioner.replace("auto", "two-level" * cold)
        return [optimizer, preconditioner, options.solver] + ["channel"] * (channels - 1)

    def per_voxel() -> int:
        if space.backend is not CPU:
            return memory.BESIDE_A_GPU
        return memory.solver_bytes(manner.metric, options.precision, *features())

    def on_gpu() -> tuple[Backend, World, float, int]:
        each = gpu_memory.solver_bytes(*features())
        return space.backend, world, gpu_memory.with_scene(voxels, space.grid.size, each), each

    lean = options.lean or not (
        memory.fits(world, voxels, per_voxel()) and gpu_memory.fits(*on_gpu())
    )
    if lean and options.optimizer == "auto":
        optimizer = "builtin"
    if lean and options.preconditioner == "auto":
        options = replace(options, preconditioner="shifted")
    what = "the diffeo stage", f", or solve on a coarser grid with --shrink {2 * options.shrink}"
    need = memory.require(world, voxels, per_voxel(), *what)
    gpu_bytes = gpu_memory.require(*on_gpu(), *what)
    keep_freed_memory(not lean and memory.fits(world, ROOM_FOR_GAPS * voxels, per_voxel()))
    return Plan(recipe_for(options, manner, space, optimizer, last=last), lean, need, gpu_bytes)


def keeps_to_cpu(options: Options, world: World) -> str:
    """Return what among the options cannot run on a GPU, if anything."""
    if "diffeo" not in options.stages:
        return ""
    if options.precision == "double":
        return "--precision double"
    return "TAO" if choose_optimizer(options, world) == "tao" else ""
