"""Shares a study's subjects among groups of ranks, and among the threads of a lone rank."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import TypeVar

import numpy as np

from claire_py.errors import ClaireError
from claire_py.geometry import last_axes
from claire_py.kernels import threads
from claire_py.parallel.allowance import memory_per_rank
from claire_py.parallel.volume import Volume
from claire_py.runtime import memory
from claire_py.runtime.heap import keep_freed_memory
from claire_py.runtime.run import Run
from claire_py.runtime.stopping import stop_requested

Item = TypeVar("Item")
T = TypeVar("T")

_SUMS = 24  # Bytes a voxel that every rank holds while groups add up their fields.
_KEPT = 30  # Of each subject: its image, and its last map.


class Teams:
    """As many groups as there are subjects, or as memory allows. world: this rank's group."""

    def __init__(self, run: Run, subjects: int, voxels: int) -> None:
        self._all, per_voxel = run.world, memory.solver_bytes("lncc", "single")
        memory.require(self._all, voxels, per_voxel, "the template")
        ranks, allowed = self._all.size, memory_per_rank(self._all)
        self.count = min(subjects, ranks)
        while self.count > 1 and (
            memory.predicted(voxels, per_voxel, ranks // self.count) + _SUMS * voxels > allowed
        ):
            self.count -= 1
        self._mine = self._all.rank * self.count // ranks
        self._leaders = [-(-group * ranks // self.count) for group in range(self.count)]
        self.world = self._all.split(self._mine, self.count)
        room = allowed // (2 * memory.predicted(voxels, per_voxel, 1))
        lanes = np.clip(room, 1, threads.count()) if self.world.size == 1 else 1
        self._lanes = int(self._all.min(int(lanes)))
        self.roomy = 4 * _KEPT * voxels * subjects < allowed
        keep_freed_memory(room > 0)

    def own(self, task: Callable[[Item], T], items: Sequence[Item]) -> Iterator[T]:
        """Yield the results of this group's share."""
        mine = items[self._mine :: self.count]
        for first in range(0, len(mine), self._lanes):
            yield from threads.side_by_side(task, mine[first : first + self._lanes])

    def each(self, task: Callable[[Item], T], items: Sequence[Item]) -> Iterator[tuple[Item, T]]:
        """Yield every item and its result, which is small, on all ranks."""
        for first in range(0, len(items), size := self.count * self._lanes):
            if self._all.max(stop_requested.is_set()):
                stop_requested.clear()
                raise ClaireError(
                    "stopped by a signal, with the work so far kept; go on with --resume"
                )
            wave = items[first : first + size]
            with self._all.together():
                mine = list(self.own(task, wave))
            yield from zip(wave, self._all.collected(mine, len(wave), self._leaders), strict=True)

    def added(self, part: Volume) -> Volume:
        """Return the sum of the groups' volumes."""
        if self.count == 1:
            return part
        whole = np.zeros(part.block.shape[:-3] + part.grid.shape, part.block.dtype)
        whole[last_axes(*part.layout.box)] = part.block
        return Volume.share_of(part.grid, self.world, self._all.sum(whole))

    @property
    def first(self) -> bool:
        return self._mine == 0

    def together(self) -> AbstractContextManager[None]:
        """Within it, ranks talk only to their own group."""
        return self._all.together()
