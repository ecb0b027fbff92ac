"""Fits the solver to the machine: which libraries it can afford, and how much memory it needs."""

import math
from dataclasses import replace
from typing import NamedTuple

from claire_py.fields.space import Space
from claire_py.kernels.backend import CPU
from claire_py.options import Options
from claire_py.pipeline.libraries import choose_fft, choose_optimizer, is_tuned, require_libraries
from claire_py.pipeline.schedules import ModelChoice, schedule_for
from claire_py.runtime import gpu_memory, memory
from claire_py.runtime.heap import ROOM_FOR_GAPS, keep_freed_memory
from claire_py.solver.images import coarser_shape
from claire_py.solver.memory import footprint
from claire_py.solver.schedule import Schedule

_BESIDE_A_GPU = 40  # Bytes a voxel that the host holds: a checkpoint, as it is written.


class Plan(NamedTuple):
    """space: with the transform that was chosen."""

    schedule: Schedule
    space: Space
    lean: bool
    bytes_per_rank: int
    gpu_bytes: int | None = None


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
    require_libraries(options, world, voxels)

    def planned(settled: Options) -> tuple[Schedule, int, tuple[float, int]]:
        """Return the schedule, its bytes a voxel on the host, and its load on a GPU."""
        schedule = schedule_for(settled, choice, space, oversampling)
        dearest = schedule.finest_preconditioner(voxels)
        host, gpu = footprint(
            replace(settled, metric=choice.metric, preconditioner=dearest), channels
        )
        load = gpu_memory.with_images(voxels, space.grid.size, gpu), gpu
        return schedule, host if backend is CPU else _BESIDE_A_GPU, load

    def has_room(per_voxel: int) -> bool:
        return memory.fits(world, ROOM_FOR_GAPS * voxels, per_voxel)

    optimizer = choose_optimizer(options, world, voxels, backend)
    settled = replace(options, optimizer=optimizer, fft=choose_fft(options, space))
    if not (is_tuned(world) or has_room(planned(settled)[1])):
        settled = options  # What we have only chosen must not cost the solve its speed.
    schedule, per_voxel, load = planned(settled)
    fits = memory.fits(world, voxels, per_voxel) and gpu_memory.fits(backend, world, *load)
    if lean := options.lean or not fits:
        settled = replace(options, preconditioner=options.preconditioner.replace("auto", "shifted"))
        schedule, per_voxel, load = planned(settled)
    what = "the diffeo stage", f", or solve on a coarser grid with --shrink {2 * options.shrink}"
    need = memory.require(world, voxels, per_voxel, *what)
    gpu_bytes = gpu_memory.require(backend, world, *load, *what)
    keep_freed_memory(not lean and has_room(per_voxel))
    space = replace(space, fft=settled.fft.replace("auto", "builtin"))
    return Plan(schedule, space, lean, need, gpu_bytes)
