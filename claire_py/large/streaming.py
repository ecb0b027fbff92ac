"""Writes an image that is never whole in memory."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from claire_py import boxes
from claire_py.geometry import Array, Box, FileGrid, Shape
from claire_py.io import store
from claire_py.io.byte_runs import SharedFile
from claire_py.io.chunked import ChunkedFile, Journal, Make, fill
from claire_py.io.nifti_header import make_header
from claire_py.io.ome_tiff import TIFF, TIFF_TYPES, is_tiled, reserve_planes, tiff_axes, write_tiles
from claire_py.io.ome_zarr import OmeZarr
from claire_py.io.raw import Interleaved, RawArray
from claire_py.io.shared_writes import writes_directly
from claire_py.io.source import Contents, native
from claire_py.io.staging import Staging, explaining, remove
from claire_py.io.transforms.itk_writing import composite_field, reserve_composite
from claire_py.io.writing import reserve_hdf5, suffix_of
from claire_py.large.scratch import Scratch
from claire_py.options import ZARR_VERSIONS
from claire_py.runtime.stopping import stop_if_asked
from claire_py.runtime.world import ALONE, World

STREAMED = (".nii", ".nii.gz", ".h5", ".hdf5", ".zarr", *TIFF)
_COMPRESSED_AT_ONCE = 32 << 20


@dataclass(frozen=True)
class ImageStream:
    """make: takes and gives boxes in the inner order of axes. labels: it must not be averaged."""

    grid: FileGrid
    contents: Contents
    dtype: np.dtype
    make: Make
    labels: bool = False

    def in_file(self, box: Box) -> Iterator[Array]:
        """As `make`, with the axes z, y and x of the file."""
        return (self.grid.to_file(one).T for one in self.make(self.grid.inner_box(box[::-1])))


def can_stream(target: Path, contents: Contents, dtype: np.dtype) -> bool:
    suffix = suffix_of(target)
    if contents.colour and suffix.startswith(".nii"):  # It is packed by the range of all values.
        return False
    return suffix in STREAMED and (suffix not in TIFF or dtype in TIFF_TYPES)


def write_stream(
    staging: Staging,
    target: Path,
    stream: ImageStream,
    scratch: Scratch,
    zarr_version: str = ZARR_VERSIONS[0],
) -> None:
    """It goes on with the chunks that the scratch folder holds."""
    world, grid, suffix = staging.world, stream.grid, suffix_of(target)
    path = scratch.path(target.name.removesuffix(".gz"))
    direct = writes_directly(scratch.folder, world)
    if suffix in TIFF and stream.contents.colour and stream.contents.dtype.char in "BH":
        stream = _rounded(stream)
    takers, journal = world.size if direct else 1, Journal(path, world)
    pyramid = None
    if suffix == ".zarr":
        pyramid = OmeZarr(path, grid, stream.contents, stream.dtype, stream.labels, zarr_version)

    with explaining(target):
        chunked = _opened(path, suffix, stream, scratch, pyramid)
        chunks = journal.remaining(chunked, every := chunked.chunks(), takers)
        if len(chunks) < len(every):
            scratch.tell(f"{len(every) - len(chunks)} of {len(every)} chunks are written already")
        done = scratch.reporting(target.name)
        fill(chunked, chunks, stream.in_file, world, direct, done, journal)
        if pyramid is not None:
            pyramid.finish(world, takers)
        hidden = staging.path(target)
        if suffix == ".nii.gz" and direct:
            _compress(path, hidden, world)
        with world.together():
            if world.leads and suffix in TIFF and is_tiled(grid, stream.contents):
                scratch.tell(f"{target.name}: compressing its tiles")
                _tile(path, chunked, hidden, stream)
            elif world.leads and suffix != ".nii.gz":
                remove(hidden)
                os.replace(path, hidden)
            elif world.leads:
                if not direct:
                    _compress(path, hidden, ALONE)
                path.unlink()


def write_composite_stream(
    staging: Staging, target: Path, matrix: Array, field: ImageStream, scratch: Scratch
) -> None:
    """Write an ITK composite of a field and the matrix that follows it."""
    world, path, grid = staging.world, staging.path(target), field.grid
    offset, sides = reserve_composite(path, world, matrix, grid), boxes.row_sides(grid.shape[::-1])
    chunked, direct = composite_field(path, offset, grid, sides), writes_directly(path, world)
    fill(chunked, chunked.chunks(), field.in_file, world, direct, scratch.reporting(target.name))


def _tile(path: Path, plain: ChunkedFile, target: Path, stream: ImageStream) -> None:
    """A compressed tile has no place until those before it are made, so all go in one pass."""
    levels = [path]

    def room_for(shape: Shape, dtype: np.dtype) -> RawArray:
        levels.append(Path(f"{path}.level{len(levels)}"))
        return RawArray.created(levels[-1], b"", shape, dtype)

    write_tiles(target, plain.array, stream.grid, stream.contents, stream.labels, room_for)
    for level in levels:
        level.unlink()


def _rounded(stream: ImageStream) -> ImageStream:
    """Colours that came as whole numbers go out as such."""

    def make(box: Box) -> Iterator[Array]:
        return (np.rint(chunk) if chunk.dtype.kind == "f" else chunk for chunk in stream.make(box))

    return replace(stream, dtype=native(stream.contents.dtype), make=make)


def _opened(
    path: Path, suffix: str, stream: ImageStream, scratch: Scratch, pyramid: OmeZarr | None
) -> ChunkedFile:
    """The first rank makes the file, unless a run that was killed has."""
    world, contents, zyx = scratch.world, stream.contents, stream.grid.shape[::-1]
    axes = tiff_axes(contents).lower() if suffix in TIFF else "ctzyx"
    lengths = dict(zip("ctzyx", (contents.channels, contents.frames, *zyx), strict=True))
    shape, note, offset = tuple(map(lengths.__getitem__, axes)), Path(f"{path}.offset"), 0
    with world.together():
        if world.leads and path.exists() and note.exists() and note.read_text().endswith("\n"):
            offset = int(note.read_text())
        elif world.leads:
            if pyramid is not None:
                pyramid.create()
            else:
                offset = _reserved(path, suffix, stream, shape)
            note.write_text(f"{offset}\n")
    if pyramid is not None:
        return pyramid.level_file()
    array = RawArray(path, world.broadcast(offset), shape, stream.dtype)
    return ChunkedFile(Interleaved(array) if axes[-1] == "c" else array, axes, boxes.row_sides(zyx))


def _reserved(path: Path, suffix: str, stream: ImageStream, shape: tuple[int, ...]) -> int:
    """Make a file with room for the voxels, and return where they begin."""
    grid, contents, dtype = stream.grid, stream.contents, stream.dtype
    if suffix in TIFF:
        return reserve_planes(path, grid, contents, shape, dtype)
    if suffix in (".h5", ".hdf5"):
        offset = store.create(path, ALONE, lambda file: reserve_hdf5(file, grid, dtype, contents))
        os.truncate(path, max(path.stat().st_size, offset + math.prod(shape) * dtype.itemsize))
        return offset
    header = make_header(grid, dtype, contents).binaryblock + bytes(4)
    return RawArray.created(path, header, shape, dtype).offset


def _compress(path: Path, target: Path, world: World) -> None:
    size = world.broadcast(path.stat().st_size)
    plain, packed = RawArray(path, 0, (size,), np.dtype("u1")), SharedFile(target, world, b"", True)
    for first in range(0, size, step := world.size * _COMPRESSED_AT_ONCE):
        total = min(step, size - first)
        before, end = (total * rank // world.size for rank in (world.rank, world.rank + 1))
        with world.together():
            stop_if_asked()
            run = plain[(slice(first + before, first + end),)]
        packed.append_run(run, before, total)
    packed.close()
