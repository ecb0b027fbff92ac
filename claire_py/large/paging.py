"""Makes any image cheap to read in boxes, from several threads, with little memory."""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace

import numpy as np

from claire_py import boxes
from claire_py.geometry import Array, Box, Shape, box_shape
from claire_py.io.raw import RawArray
from claire_py.io.shared_writes import writes_directly
from claire_py.io.source import Source, StoredLevel
from claire_py.io.staging import explaining
from claire_py.large.scratch import Scratch
from claire_py.runtime.allowance import memory_per_rank
from claire_py.runtime.stopping import stop_if_asked
from claire_py.runtime.world import World

_MOST_CACHED, _SHARE_CACHED = 192 << 20, 16
_LEAST_BRICK = 1 << 17  # Voxels. Smaller chunks are read several at a time.
_LEAST_DEPTH = 8

Read = Callable[[Box, int], Array]


def cache_bytes(world: World) -> int:
    """Return what each image may keep in memory."""
    return min(_MOST_CACHED, memory_per_rank(world) // _SHARE_CACHED)


def _bytes(source: Source) -> int:
    return math.prod(source.file_grid.shape) * source.volumes * source.dtype.itemsize


def memory_bytes(source: Source, world: World) -> int:
    """Return what `paged` may come to hold."""
    if source.held:
        return 2 * _bytes(source)
    caches = (cache_bytes(world) if source.grain else 0, source.cached_bytes)
    return sum(min(_bytes(source), cache) for cache in caches)


def disk_bytes(source: Source, world: World) -> int:
    """Return the size of the copy that `paged` unpacks, if it must."""
    room, shape = cache_bytes(world), source.file_grid.shape
    if not source.grain or _bytes(source) <= room:
        return 0
    flat = min(source.grain) < min(_LEAST_DEPTH, *shape) and math.prod(source.grain) > _LEAST_BRICK
    vast = 8 * math.prod(source.grain) * source.dtype.itemsize > room
    return _bytes(source) if flat or vast or source.in_order else 0


class _Bricks:
    """Keeps the chunks that were last decoded, since neighbouring boxes share most of theirs."""

    def __init__(self, read: Read, shape: Shape, grain: Shape, room: int) -> None:
        sides = np.minimum(grain, shape)
        while sides.prod() < _LEAST_BRICK and (sides < shape).any():
            sides[np.where(sides < shape, sides, np.inf).argmin()] *= 2
        self._read, self._shape, self._sides, self._room = read, shape, tuple(sides.tolist()), room
        self._kept, self._lock = OrderedDict[tuple[int, ...], Future[Array]](), threading.Lock()

    def _brick(self, box: Box, volume: int) -> Array:
        key, fresh = (volume, *(side.start for side in box)), Future[Array]()
        with self._lock:
            found = self._kept.setdefault(key, fresh)
            self._kept.move_to_end(key)
        if found is fresh:
            try:
                fresh.set_result(brick := self._read(box, volume))
            except BaseException as error:
                fresh.set_exception(error)
                raise
            with self._lock:
                while (len(self._kept) - 1) * math.prod(self._sides) * brick.itemsize > self._room:
                    self._kept.popitem(last=False)
        return found.result()

    def __call__(self, box: Box, volume: int) -> Array:
        out = None
        for part in boxes.cut(box, self._sides):
            first = boxes.corner(part) // self._sides * self._sides
            brick = boxes.box_of(first, np.minimum(first + self._sides, self._shape))
            values = self._brick(brick, volume)
            out = np.empty(box_shape(box), values.dtype, "F") if out is None else out
            out[boxes.within(part, box)] = values[boxes.within(part, brick)]
        return self._read(box, volume) if out is None else out


def cached_level(level: StoredLevel, world: World) -> StoredLevel:
    if not level.grain:
        return level
    return level._replace(read=_Bricks(level.read, level.shape, level.grain, cache_bytes(world)))


def paged(source: Source, scratch: Scratch, name: str) -> Source:
    """Return the same image. name: of its unpacked copy, if it needs one."""
    world, shape = scratch.world, source.file_grid.shape
    if not source.grain:
        return source
    if disk_bytes(source, world):
        return replace(source, read=_unpacked(source, scratch, name), grain=(), in_order=False)
    if source.in_order:
        with world.together():
            held = [source.read_box(boxes.whole(shape), i) for i in range(source.volumes)]
        return replace(source, read=lambda box, i: held[i][box], grain=(), in_order=False)
    bricks = _Bricks(source.read, shape, source.grain, cache_bytes(world))
    return replace(source, read=bricks, grain=())


def _unpacked(source: Source, scratch: Scratch, name: str) -> Read:
    """Ranks that cannot trust one file each unpack their own."""
    world, shape, path = scratch.world, source.file_grid.shape, scratch.path(name)
    scratch.tell(f"unpacking {source.name}, which cannot be read in chunks")
    shared = writes_directly(scratch.folder, world)
    path = path if shared else path.with_name(f"{name}{world.rank}")
    with explaining(path), world.together():
        dtype = source.read_box(boxes.whole((1, 1, 1)), 0).dtype.newbyteorder("=")
        copy = RawArray(path, 0, (source.volumes, *shape[::-1]), dtype)
        if world.leads or not shared:
            RawArray.created(path, b"", copy.shape, dtype)
            for volume, box in source.slab_boxes():
                stop_if_asked()
                copy[(volume, *box[::-1])] = source.read_box(box, volume).T
    return lambda box, volume: copy[(volume, *box[::-1])].T
