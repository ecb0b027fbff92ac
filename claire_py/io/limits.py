"""Holds what a header claims against the file and the memory, before anything is allocated."""

import math
from pathlib import Path

from claire_py.errors import InputError
from claire_py.geometry import Shape
from claire_py.runtime.allowance import memory_per_rank
from claire_py.runtime.world import ALONE

DEFLATE = 1032
"""The most that zlib packs into a byte."""

_HOLLOW = 100_000  # More than zstd makes of zeros.
_COPIES = 2  # As it is stored, and in our order of axes.


def _claim(shape: Shape) -> str:
    return f"the {' x '.join(map(str, shape))} voxels that its header claims"


def too_short(path: Path | str, shape: Shape) -> InputError:
    return InputError(f"{path} is too short for {_claim(shape)}; copy it again")


def require_length(path: Path | str, shape: Shape, itemsize: float, stored: float) -> None:
    """stored: the most bytes that the file can unpack to."""
    if math.prod(map(int, shape)) * itemsize > stored:
        raise too_short(path, shape)


def require_memory(
    path: Path | str, shape: Shape, itemsize: float, memory: float | None = None
) -> None:
    """memory: that of all who share the voxels; by default, this process's."""
    memory = memory_per_rank(ALONE) if memory is None else memory
    if (need := _COPIES * math.prod(map(int, shape)) * itemsize) > memory:
        raise InputError(
            f"{path} needs {need / 2**30:.1f} GiB of memory for {_claim(shape)}, and "
            f"{memory / 2**30:.1f} GiB is allowed; give a coarser copy, or use more nodes"
        )


def require_chunks(path: Path, shape: Shape, itemsize: int) -> None:
    """Chunks may be left out, so only a vast image that is nearly all holes is refused."""
    if math.prod(shape) * itemsize > memory_per_rank(ALONE):
        require_stored(path, shape, itemsize, path)


def require_stored(path: Path, shape: Shape, itemsize: int, place: Path) -> None:
    """Refuse what no compression could put in `place`, a file or a folder."""
    claimed = math.prod(shape) * itemsize
    for file in place.rglob("*") if place.is_dir() else [place]:
        if file.is_file() and (claimed := claimed - _HOLLOW * file.stat().st_size) < 0:
            return
    raise too_short(path, shape)
