"""An array that lies in a file as it would in memory. Any thread may read or write any part."""

import itertools
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import cast

import numpy as np
from numpy.typing import DTypeLike

from claire_py.errors import InputError
from claire_py.geometry import Array, Index, Shape

_ONE_CALL = 16 << 10  # Bytes that take as long to copy as a call of the system takes.
_MOST_BUFFERED = 16 << 20


def stamp(path: Path) -> tuple[int, int]:
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns


@dataclass(frozen=True)
class RawArray:
    """It is not mapped, since mapped pages would count as the process's memory.

    stamped: the `stamp` that the file must keep.
    """

    path: Path
    offset: int
    shape: Shape
    dtype: np.dtype
    stamped: tuple[int, int] | None = None

    @classmethod
    def created(cls, path: Path, header: bytes, shape: Shape, dtype: DTypeLike) -> "RawArray":
        """It starts as zeros, which most file systems do not store."""
        array = cls(path, len(header), shape, np.dtype(dtype))
        with open(path, "wb") as file:
            file.write(header)
            file.truncate(len(header) + array.nbytes)
        return array

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def _sides(self, index: Index) -> tuple[list[range], list[int]]:
        """Return the indices along each axis, and the shape that NumPy would give them."""
        sides = zip(self.shape, cast(tuple[int | slice, ...], index), strict=True)
        picked = [range(n)[side] for n, side in sides]
        kept = [len(side) for side in picked if isinstance(side, range)]
        return [side if isinstance(side, range) else range(side, side + 1) for side in picked], kept

    def _run_bytes(self, sides: list[range], axis: int) -> int:
        return len(sides[axis]) * math.prod(self.shape[axis + 1 :]) * self.dtype.itemsize

    def _is_run(self, sides: list[range], axis: int) -> bool:
        return tuple(map(len, sides[axis + 1 :])) == tuple(self.shape[axis + 1 :])

    def _runs(self, sides: list[range], axis: int) -> Iterator[int]:
        """Yield where each run of bytes begins that goes along `axis` and all after it."""
        steps = [math.prod(self.shape[a + 1 :]) * self.dtype.itemsize for a in range(axis + 1)]
        outer = ([i * step for i in side] for side, step in zip(sides[:axis], steps, strict=False))
        first = self.offset + sides[axis].start * steps[axis]
        return (first + sum(place) for place in itertools.product(*outer))

    def __getitem__(self, index: Index) -> Array:
        sides, kept = self._sides(index)
        out = np.empty([len(side) for side in sides], self.dtype)
        if not out.size:
            return out.reshape(kept)

        def cost(axis: int) -> float:
            run = self._run_bytes(sides, axis)
            if run > _MOST_BUFFERED and not self._is_run(sides, axis):
                return math.inf
            return math.prod(out.shape[:axis]) * (_ONE_CALL + run)

        axis = min(range(len(sides)), key=cost)
        wanted = (slice(None), *(slice(side.start, side.stop) for side in sides[axis + 1 :]))
        spare = None
        if not self._is_run(sides, axis):
            spare = np.empty((len(sides[axis]), *self.shape[axis + 1 :]), self.dtype)
        with open(self.path, "rb") as file:
            if self.stamped not in (None, stamp(self.path)):
                raise InputError(f"{self.path} has changed since it was opened; open it again")
            parts = out.reshape(-1, *out.shape[axis:])
            for place, part in zip(self._runs(sides, axis), parts, strict=True):
                run = part if spare is None else spare
                file.seek(place)
                if file.readinto(run.reshape(-1).view(np.uint8).data) < run.nbytes:
                    raise EOFError("it ends too soon")
                if spare is not None:
                    part[...] = spare[wanted]
        return out.reshape(kept)

    def __setitem__(self, index: Index, values: Array) -> None:
        sides, _ = self._sides(index)
        axis = next(axis for axis in range(len(sides)) if self._is_run(sides, axis))
        data = np.ascontiguousarray(values, self.dtype).reshape(-1).view(np.uint8)
        with open(self.path, "r+b") as file:
            runs = data.reshape(-1, self._run_bytes(sides, axis))
            for place, run in zip(self._runs(sides, axis), runs, strict=True):
                file.seek(place)
                file.write(run.data)


class _Writer:
    """Reads as its array does, and writes in a way of its own."""

    def __init__(self, array: RawArray) -> None:
        self._array, self.shape, self.dtype = array, array.shape, array.dtype

    def __getitem__(self, index: Index) -> Array:
        return self._array[index]


class Sparse(_Writer):
    """Writes no zeros over zeros, so that those take no room on the disk."""

    def __setitem__(self, index: Index, values: Array) -> None:
        if values.any() or self._array[index].any():
            self._array[index] = values


class Interleaved(_Writer):
    """Writes one place of the last axis by way of whole pixels, which lie in long runs."""

    def __setitem__(self, index: Index, values: Array) -> None:
        pixels = self._array[whole := (*index[:-1], slice(None))]
        pixels[..., cast(int, index[-1])] = values
        self._array[whole] = pixels
