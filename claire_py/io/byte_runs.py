"""Each rank gives its own run of bytes to a shared file, plain or as one gzip stream."""

import struct
from pathlib import Path

import numpy as np
from isal import isal_zlib

from claire_py.fields.layout import Layout
from claire_py.fields.transposes import redistribute
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, FileGrid
from claire_py.io.shared_writes import write_at, write_together
from claire_py.kernels import threads
from claire_py.runtime.world import ALONE, World

_GZIP_HEADER = b"\x1f\x8b\x08\0\0\0\0\0\0\xff"
_LAST_DEFLATE_BLOCK = b"\x03\0"
_CHUNK, _BATCH = 1 << 20, 32
_BLOCK_HEADER, _STORED = struct.Struct("<BHH"), 0xFFFF
_SAMPLES, _SAMPLE = 8, 2048  # So many runs of so many bytes tell how well a chunk compresses.
_WORTH_SQUEEZING = 0.85  # Of the size.


def file_run(volume: Volume, grid: FileGrid | None) -> tuple[int, Array]:
    """Return this rank's run of the volume in the file's order, and how many voxels precede it.

    Without `grid`, the file's order is the inner one.
    """
    world, shape = volume.world, volume.grid.shape
    slowest_first = [grid.order.index(a) for a in (2, 1, 0)] if grid else [0, 1, 2]
    axis = next(a for a in slowest_first if shape[a] > 1)
    slabs = Layout(world, shape, tuple(world.size if a == axis else 1 for a in range(3)))
    local, side = redistribute(volume.local, volume.layout, slabs), slabs.box[axis]
    first = shape[axis] - side.stop if grid and grid.flips[axis] else side.start
    return first * (volume.grid.size // shape[axis]), grid.to_file(local).T if grid else local


def _chunks(run: Array) -> list[Array]:
    planes = max(1, _CHUNK // max(1, run[:1].nbytes))
    return [run[i : i + planes] for i in range(0, len(run) if run.size else 0, planes)]


def _bytes(chunk: Array) -> memoryview:
    return np.ascontiguousarray(chunk).reshape(-1).view(np.uint8).data


def write_run(path: Path, world: World, offset: int, run: Array) -> None:
    write_together(path, world, offset, map(_bytes, _chunks(run)))


def _squeezed(data: bytes | memoryview) -> bytes:
    """A flush ends on a byte, so pieces from any thread or rank join into one stream."""
    packer = isal_zlib.compressobj(1, wbits=-15)
    return packer.compress(data) + packer.flush(isal_zlib.Z_FULL_FLUSH)


def _stored(values: Array) -> memoryview:
    """Return deflate blocks that hold the bytes as they are."""
    blocks, rest = divmod(len(values), _STORED)
    out = np.empty(len(values) + _BLOCK_HEADER.size * (blocks + 1), np.uint8)
    full, last = np.split(out, [blocks * (_BLOCK_HEADER.size + _STORED)])
    for rows, size, first in ((full, _STORED, 0), (last, rest, blocks * _STORED)):
        rows = rows.reshape(-1, _BLOCK_HEADER.size + size)
        rows[:, : _BLOCK_HEADER.size] = list(_BLOCK_HEADER.pack(0, size, size ^ 0xFFFF))
        rows[:, _BLOCK_HEADER.size :] = values[first:][: len(rows) * size].reshape(len(rows), size)
    return out.data


def _deflate(data: bytes | memoryview) -> tuple[bytes | memoryview, int, int]:
    """Most digits of a displacement are noise to gzip, which would spend long to save a tenth."""
    values = np.frombuffer(data, np.uint8)
    stride = len(values) // _SAMPLES // 8 * 8
    sample = values[: _SAMPLES * stride].reshape(_SAMPLES, stride)[:, :_SAMPLE].tobytes()
    dense = stride > _SAMPLE and len(_squeezed(sample)) > _WORTH_SQUEEZING * len(sample)
    return _stored(values) if dense else _squeezed(data), isal_zlib.crc32(data), len(data)


class SharedFile:
    """A header, then volumes one after another. All ranks make the same calls."""

    def __init__(self, path: Path, world: World, header: bytes, compress: bool = False) -> None:
        self.path, self.world, self._compress = path, world, compress
        packed, self._crc, self._length = _deflate(header)
        start = _GZIP_HEADER + packed if compress else header
        self._end = len(start)
        with world.together():
            if world.leads:
                path.write_bytes(start)

    def append(self, volume: Volume, grid: FileGrid) -> None:
        before, run = file_run(volume, grid)
        self.append_run(run, before * run.itemsize, volume.grid.size * run.itemsize)

    def append_run(self, run: Array, before: int, total: int) -> None:
        """before, total: the bytes that precede this rank's, and those of all ranks."""
        if not self._compress:
            write_run(self.path, self.world, self._end + before, run)
            self._end += total
            return
        if self.world.size == 1:
            self._append_alone(_chunks(run))
            return
        pieces, crc = threads.each(lambda chunk: _deflate(_bytes(chunk)), _chunks(run)), 0
        for _, piece_crc, length in pieces:
            crc = isal_zlib.crc32_combine(crc, piece_crc, length)
        size = sum(len(piece[0]) for piece in pieces)
        lower, packed_total = self.world.sum_before(size), int(self.world.sum(size))
        backwards = self.world.max(self.world.leads and before > 0)
        offset = self._end + (packed_total - lower - size if backwards else lower)
        write_together(self.path, self.world, offset, (piece[0] for piece in pieces))
        # A CRC is linear: each rank's, shifted past what follows it, adds to the others modulo 2.
        shifted = isal_zlib.crc32_combine(crc, 0, total - before - run.nbytes)
        bits = self.world.sum((shifted >> np.arange(32)) & 1) % 2
        self._crc = isal_zlib.crc32_combine(self._crc, int(bits @ 2 ** np.arange(32)), total)
        self._end, self._length = self._end + packed_total, self._length + total

    def _append_alone(self, chunks: list[Array]) -> None:
        """One thread writes the last batch, while the others compress the next."""
        packed: list[bytes | memoryview] = []

        def work(chunk: Array | None) -> tuple[bytes | memoryview, int, int] | None:
            if chunk is None:
                write_together(self.path, ALONE, self._end, packed)
            return None if chunk is None else _deflate(_bytes(chunk))

        for first in range(0, len(chunks) + _BATCH, _BATCH):
            pieces = list(filter(None, threads.each(work, [None, *chunks[first : first + _BATCH]])))
            self._end, packed = self._end + sum(map(len, packed)), [piece[0] for piece in pieces]
            for _, crc, length in pieces:
                self._crc = isal_zlib.crc32_combine(self._crc, crc, length)
                self._length += length

    def close(self) -> None:
        with self.world.together():
            if self._compress and self.world.leads:
                trailer = struct.pack("<II", self._crc, self._length % 2**32)
                write_at(self.path, self._end, [_LAST_DEFLATE_BLOCK, trailer])
