"""Puts the bytes of all ranks into one file, in a way that is safe on any file system.

A client of NFS, SMB or sshfs writes back whole pages, or whole files, as it last saw them. Two
hosts that write to one file can thus undo each other, so the first rank writes for all.
"""

import collections
import itertools
import operator
import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from claire_py.runtime import memo
from claire_py.runtime.world import World

_MOUNTS = Path("/proc/self/mounts")
_COHERENT = ("lustre", "gpfs")  # They lock each range of bytes that a host has in its cache.

Pieces = Iterable[bytes | memoryview]


def _mounts() -> dict[Path, str]:
    """Return the kind of file system at each mount point."""
    try:
        mounts = [line.split() for line in _MOUNTS.read_text(errors="replace").splitlines()]
    except OSError:
        return {}
    return {Path(place.replace("\\040", " ")): kind for _, place, kind, *_ in mounts}


def _file_system(path: Path) -> str:
    kinds = memo.once(_MOUNTS, _mounts)  # It is asked for each volume of a series.
    return next((kinds[folder] for folder in path.resolve().parents if folder in kinds), "")


def _one_file(path: Path, world: World, coherent: bool) -> bool:
    """Tell whether all ranks have the first one's file, and through coherent caches."""
    number = path.stat().st_ino % 2**62 + 1 if coherent and os.path.exists(path) else 0
    highest, lowest = world.max(np.array([number, -number])) * (1, -1)
    return bool(highest == lowest > 0)


def writes_directly(path: Path, world: World) -> bool:
    """Tell whether all ranks may write to a file, or in a folder, that the first has made."""
    one_host = world.node_size == world.size
    return world.size == 1 or _one_file(path, world, one_host or _file_system(path) in _COHERENT)


def write_at(path: Path, offset: int, pieces: Pieces, flush: bool = False) -> None:
    with open(path, "r+b") as file:
        file.seek(offset)
        file.writelines(pieces)
        if flush:
            file.flush()
            os.fsync(file.fileno())


def write_together(path: Path, world: World, offset: int, pieces: Pieces) -> None:
    """Write each rank's pieces from its offset on, in a file that the first rank has made.

    A flush by the first rank alone then makes all of them durable.
    """
    if writes_directly(path, world):
        with world.together():
            write_at(path, offset, pieces, flush=world.node_size < world.size)
        return
    offsets, arriving, failure = world.gathered(offset), world.funnel(pieces), None
    try:
        for rank, group in itertools.groupby(arriving, operator.itemgetter(0)):
            write_at(path, offsets[rank], (data.data for _, data in group))
    except OSError as error:
        failure = error
        collections.deque(arriving, 0)  # The others are waiting to send.
    with world.together():
        if failure:
            raise failure
