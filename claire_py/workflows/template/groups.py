"""Shares a study's subjects among groups of ranks, and among the threads of a lone rank."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import TypeVar

import numpy as np

from claire_py.fields.volume import Volume
from claire_py.kernels import threads
from claire_py.kernels.backend import CPU, to_host
from claire_py.options import Options
from claire_py.pipeline.libraries import choose_optimizer, is_tuned
from claire_py.runtime import gpu_memory, memory
from claire_py.runtime.allowance import memory_per_rank
from claire_py.runtime.heap import ROOM_FOR_GAPS, keep_freed_memory
from claire_py.runtime.run import Run
from claire_py.runtime.stopping import stop_if_asked
from claire_py.solver.memory import footprint

Item = TypeVar("Item")
T = TypeVar("T")

_SUMS = 24  # Bytes a voxel that every rank holds while groups add up their fields.
_KEPT = 30  # Of each subject: its image, and its last map.
GPU_BYTES = footprint(Options()).gpu + 2 * _SUMS
"""For each voxel of the template: a solve, and the average with its sums."""


def _optimizer(run: Run, subjects: int, voxels: int, options: Options) -> str:
    """Unasked, TAO must keep neither threads nor groups from taking subjects side by side."""
    world = run.world
    chosen = choose_optimizer(options, world, voxels, run.backend)
    if chosen == options.optimizer or chosen != "tao":
        return chosen
    lanes = subjects > world.size and world.max(threads.count()) > 1 and not is_tuned(world)
    share = ROOM_FOR_GAPS * voxels * min(subjects, world.size)
    roomy = memory.fits(world, share, footprint(Options(optimizer=chosen)).host + _SUMS)
    return chosen if roomy and not lanes else "builtin"


class RankGroups:
    """As many groups as there are subjects, or as memory allows. world: this rank's group."""

    def __init__(self, run: Run, subjects: int, voxels: int, options: Options) -> None:
        self._all, self.backend = run.world, run.backend
        self.optimizer = _optimizer(run, subjects, voxels, options)
        per_voxel = footprint(Options(optimizer=self.optimizer)).host
        per_voxel = per_voxel if self.backend is CPU else memory.FILES
        memory.require(self._all, voxels, per_voxel, "the template")
        gpu_memory.require(self.backend, self._all, voxels, GPU_BYTES, "the template")
        fitting = gpu_memory.most_voxels(self.backend, GPU_BYTES) / voxels  # Subjects on one GPU.
        ranks, allowed = self._all.size, memory_per_rank(self._all)
        self.count = min(subjects, ranks)
        while self.count > 1 and (
            memory.predicted(voxels, per_voxel, ranks // self.count) + _SUMS * voxels > allowed
            or fitting * (ranks // self.count) < 1
        ):
            self.count -= 1
        self.bytes_per_rank = memory.predicted(voxels, per_voxel, ranks // self.count)
        self._mine = self._all.rank * self.count // ranks
        self._leaders = [-(-group * ranks // self.count) for group in range(self.count)]
        self.world = self._all.split(self._mine, self.count)
        room = allowed // (2 * memory.predicted(voxels, per_voxel, 1))
        alone = self.world.size == 1 and self.optimizer != "tao"  # PETSc serves only one thread.
        lanes = np.clip(min(room, fitting / 2), 1, threads.count()) if alone else 1
        self._lanes = int(self._all.min(int(lanes)))
        self.roomy = 4 * _KEPT * voxels * subjects < min(allowed, fitting * GPU_BYTES * voxels)
        keep_freed_memory(room > 0)

    def own(self, task: Callable[[Item], T], items: Sequence[Item]) -> Iterator[T]:
        """Yield the results of this group's share."""
        mine = items[self._mine :: self.count]
        for first in range(0, len(mine), self._lanes):
            yield from threads.side_by_side(task, mine[first : first + self._lanes])

    def each(self, task: Callable[[Item], T], items: Sequence[Item]) -> Iterator[tuple[Item, T]]:
        """Yield every item and its result, which is small, on all ranks."""
        for first in range(0, len(items), size := self.count * self._lanes):
            with self._all.together():
                stop_if_asked()
            wave = items[first : first + size]
            with self._all.together():
                mine = list(self.own(task, wave))
            yield from zip(wave, self._all.collected(mine, len(wave), self._leaders), strict=True)

    def added(self, part: Volume) -> Volume:
        """Return the sum of the groups' volumes."""
        if self.count == 1:
            return part
        whole = part.layout.placed(to_host(part.local))
        return Volume.share_of(part.grid, self.world, self._all.sum(whole)).on(part.backend)

    @property
    def first(self) -> bool:
        return self._mine == 0

    def together(self) -> AbstractContextManager[None]:
        """Within it, ranks talk only to their own group."""
        return self._all.together()
