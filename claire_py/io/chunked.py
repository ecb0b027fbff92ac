"""A file that is filled chunk by chunk by all ranks, and that a killed run can go on with."""

import contextlib
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np
from isal import isal_zlib

from claire_py import boxes
from claire_py.geometry import Array, Box, Index, Shape, box_shape
from claire_py.io.raw import RawArray, Sparse
from claire_py.io.source import Sliceable
from claire_py.kernels import threads
from claire_py.runtime.dealing import at_once, dealt
from claire_py.runtime.stopping import stop_if_asked
from claire_py.runtime.world import World

Make = Callable[[Box], Iterable[Array]]
"""Gives a box of each volume in turn."""


class Writable(Sliceable, Protocol):
    def __setitem__(self, index: Index, values: Array, /) -> None: ...


@dataclass(frozen=True)
class ChunkedFile:
    """Boxes are of z, y and x. axes: of the array, with c for channels and t for frames.

    sides: of the chunks in which it is best written.
    """

    array: Writable
    axes: str
    sides: Shape

    def _length(self, axis: str) -> int:
        return self.array.shape[self.axes.index(axis)] if axis in self.axes else 1

    @property
    def shape(self) -> Shape:
        return tuple(map(self._length, "zyx"))

    @property
    def volumes(self) -> int:
        return self._length("c") * self._length("t")

    def chunks(self) -> list[Box]:
        return boxes.cut(boxes.whole(self.shape), self.sides)

    def _index(self, box: Box, volume: int) -> Index:
        places: Index = (*divmod(volume, self._length("t")), *box)
        return tuple(places["ctzyx".index(axis)] for axis in self.axes)

    def read(self, box: Box, volume: int) -> Array:
        return np.asarray(self.array[self._index(box, volume)]).reshape(box_shape(box))

    def write(self, box: Box, volume: int, chunk: Array) -> None:
        self.array[self._index(box, volume)] = chunk if "z" in self.axes else chunk[0]


def _checksum(chunk: Array, so_far: int) -> int:
    return isal_zlib.crc32(chunk.reshape(-1).view(np.uint8).data, so_far)


class Journal:
    """Lists the finished chunks with their checksums, so that nothing need wait for the disk."""

    def __init__(self, path: Path, world: World) -> None:
        self._stem, self._world, self._lock = path, world, threading.Lock()

    def note(self, box: Box, checksum: int) -> None:
        with self._lock, open(f"{self._stem}.done{self._world.rank}", "a") as file:
            file.write(f"\n{_key(box)}={checksum}")

    def remaining(self, chunked: ChunkedFile, chunks: list[Box], takers: int) -> list[Box]:
        """A chunk counts as finished only if the file still holds what was written."""
        world, noted = self._world, dict[str, str]()
        for file in self._stem.parent.iterdir() if world.leads else ():
            if file.name.startswith(f"{self._stem.name}.done"):
                noted |= (line.partition("=")[::2] for line in file.read_text("latin-1").split())
        noted, intact = world.broadcast(noted), np.zeros(len(chunks), np.uint8)

        def check(number: int) -> None:
            checksum = 0
            with contextlib.suppress(Exception):  # Each codec has its own error for a cut chunk.
                for volume in range(chunked.volumes):
                    checksum = _checksum(chunked.read(chunks[number], volume), checksum)
                intact[number] = str(checksum) == noted[_key(chunks[number])]

        dealt(
            world, check, [i for i, box in enumerate(chunks) if _key(box) in noted], takers=takers
        )
        return [box for box, done in zip(chunks, world.sum(intact), strict=True) if not done]


def _key(box: Box) -> str:
    return ",".join(f"{side.start}:{side.stop}" for side in box)


def fill(
    chunked: ChunkedFile,
    chunks: list[Box],
    make: Make,
    world: World,
    direct: bool,
    done: Callable[[float], None] | None = None,
    journal: Journal | None = None,
) -> None:
    """direct: all ranks may write the file. Otherwise they send their chunks to the first."""

    def write(box: Box, made: Iterable[Array]) -> None:
        checksum = 0
        for volume, chunk in enumerate(made):
            chunked.write(box, volume, chunk := np.ascontiguousarray(chunk, chunked.array.dtype))
            checksum = _checksum(chunk, checksum) if journal else 0
        if journal:
            journal.note(box, checksum)

    if direct:
        dealt(world, lambda box: write(box, make(box)), chunks, done=done)
        return
    lanes = at_once(world)
    for first in range(0, len(chunks), step := lanes * world.size):
        shares = [chunks[first : first + step][rank :: world.size] for rank in range(world.size)]
        with world.together():
            stop_if_asked()
            makers = [iter(make(box)) for box in shares[world.rank]]
        sums = {_key(box): 0 for share in shares for box in share}
        for volume in range(chunked.volumes):
            with world.together():
                made = threads.few_at_once(next, makers, lanes)
            _write_at_first(chunked, volume, shares, made, world, sums)
        with world.together():
            for box in chunks[first : first + step] if world.leads else ():
                if journal:
                    journal.note(box, sums[_key(box)])
        if done and 10 * (first + step) // len(chunks) > 10 * first // len(chunks):
            done(min(1, (first + step) / len(chunks)))


def _write_at_first(
    chunked: ChunkedFile,
    volume: int,
    shares: list[list[Box]],
    made: list[Array],
    world: World,
    sums: dict[str, int],
) -> None:
    """shares: each rank's boxes. made: this rank's chunks. sums: are brought up to date."""
    dtype, failure = chunked.array.dtype, None
    pieces = [np.ascontiguousarray(chunk, dtype).reshape(-1).view(np.uint8).data for chunk in made]
    waiting = [iter(share) for share in shares]
    for rank, data in world.funnel(pieces):
        if not len(data):
            continue
        box = next(waiting[rank])
        sums[_key(box)] = _checksum(data, sums[_key(box)])
        try:
            if failure is None:
                chunked.write(box, volume, data.view(dtype).reshape(box_shape(box)))
        except OSError as error:  # The others are still waiting to send.
            failure = error
    with world.together():
        if failure:
            raise failure


def copy_sparsely(field: Sliceable, copy: RawArray, world: World, direct: bool) -> None:
    """Copy components (3, n0, n1, n2) to a file of zeros."""
    chunked = ChunkedFile(Sparse(copy), "czyx", boxes.row_sides(copy.shape[1:]))
    fill(
        chunked, chunked.chunks(), lambda box: np.asarray(field[(slice(None), *box)]), world, direct
    )
