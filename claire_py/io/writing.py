"""Writes images in the format that their name asks for."""

import itertools
import os
import struct
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import DTypeLike

from claire_py.errors import InputError
from claire_py.fields.volume import Volume
from claire_py.geometry import FileGrid, homogeneous
from claire_py.io import store
from claire_py.io.byte_runs import SharedFile, file_run, write_run
from claire_py.io.extras import optional
from claire_py.io.nifti_header import is_sheared, make_header, packed_colours
from claire_py.io.ome_tiff import TIFF
from claire_py.io.ome_zarr import OmeZarr
from claire_py.io.readers.zarr import is_store
from claire_py.io.shared_writes import writes_directly
from claire_py.io.source import LPS, ONE_VOLUME, Contents
from claire_py.io.staging import Staging
from claire_py.io.whole_files import ITK, PICTURES, WRITERS, Gathered
from claire_py.kernels import threads
from claire_py.kernels.arrays import negated
from claire_py.kernels.backend import CPU
from claire_py.options import ZARR_VERSIONS
from claire_py.runtime.dealing import at_once
from claire_py.runtime.world import World

NIFTI = (".nii.gz", ".nii", ".hdr")
SUFFIXES = (*NIFTI, ".h5", ".hdf5", ".nc", ".zarr", *WRITERS)


def suffix_of(path: Path) -> str:
    for suffix in SUFFIXES:
        if path.name.lower().endswith(suffix):
            return suffix
    raise InputError(
        f"cannot tell a format from the name {path}; end it in one of {' '.join(SUFFIXES)}"
    )


def files_of(target: Path) -> list[Path]:
    """Return all that is written under this name."""
    if target.suffix.lower() != ".hdr":
        return [target]
    return [target, target.with_suffix(".IMG" if target.suffix.isupper() else ".img")]


def require_free(target: Path, world: World, overwrite: bool) -> None:
    zarr = target.suffix.lower() == ".zarr"
    with world.together():
        if zarr:
            optional("zarr", target)
        if target.is_dir() and not (zarr and (is_store(target) or not any(target.iterdir()))):
            raise InputError(f"{target} is a folder; name a file")
        for file in filter(os.path.lexists, () if overwrite else files_of(target)):
            raise InputError(f"{file} exists; add --overwrite, or choose another name")


def itk_components(warp: Volume, grid: FileGrid) -> Iterator[Volume]:
    """Yield the components of a RAS displacement as ITK stores them."""
    for axis in range(2 if grid.axial_plane else 3):
        yield warp.holding(negated(warp.local[axis]) if LPS[axis, axis] < 0 else warp.local[axis])


def as_field(grid: FileGrid) -> Contents:
    return Contents(channels=2 if grid.axial_plane else 3, vectors="LPS")


def losses(target: Path, grid: FileGrid, contents: Contents) -> list[str]:
    """Return a warning for each thing about an image that the target's format cannot state."""
    suffix, held = suffix_of(target), grid.affine.copy()
    if suffix in TIFF:
        held = LPS @ homogeneous(np.diag(grid.spacing))
    elif suffix in (*PICTURES, ".nc"):
        held = LPS
    elif suffix in ITK and grid.axial_plane:
        held[2, 3] = 0
    lost, own = [], grid.grid
    apart = np.abs(replace(grid, affine=held).grid.affine - own.affine).max()
    if apart > 1e-4 * own.finest_spacing:
        kept = "only its voxel size" if suffix in TIFF else "only its voxels"
        kept = "all but its height" if suffix in ITK else kept
        lost.append(f"the image's placement, and keeps {kept}")
    if suffix == ".zarr" and np.abs(grid.cosines).max(0).min() < 1 - 1e-8:
        lost.append("oblique axes, which only claire-py will find in it")
    if (
        contents.intent
        and suffix not in (*NIFTI, ".zarr")
        and not (contents.vectors == "LPS" and suffix in ITK)
    ):
        lost.append("the directions of its components")
    notes = [f"{target} cannot hold {what}; .nii.gz can" for what in lost]
    if suffix in NIFTI and is_sheared(grid):
        notes.append(
            f"{target} lies on a sheared grid, which ITK and ANTs cannot take from NIfTI; "
            "for them, have `apply` write .nrrd or .mha, or give it a square grid with --like"
        )
    return notes


def least_bytes(target: Path, grid: FileGrid, contents: Contents, dtype: DTypeLike) -> float:
    """Return the size of the file, or the least that compression is likely to leave of it."""
    plain = grid.grid.size * contents.volumes * np.dtype(dtype).itemsize
    if suffix_of(target) in (".nii", ".hdr", ".h5", ".hdf5", ".nc", *TIFF):
        return plain
    return plain * (0.005 if np.dtype(dtype).kind != "f" else 0.6 if contents.vectors else 0.1)


def _on_host(frame: Volume) -> Volume:
    return frame.on(CPU)


def write_image(
    staging: Staging,
    target: Path,
    frames: Iterable[Volume],
    grid: FileGrid,
    contents: Contents = ONE_VOLUME,
    labels: bool = False,
    zarr_version: str = ZARR_VERSIONS[0],
) -> None:
    """Write the volumes, holding one at a time where the format allows.

    labels: a format's coarser levels must not average them.
    """
    suffix, world, frames = suffix_of(target), staging.world, map(_on_host, frames)
    if contents.colour and contents.frames == 1 and suffix in NIFTI:
        parts = list(frames)
        if max(part.range()[1] for part in parts) <= 255:
            parts = [parts[0].holding(packed_colours([part.local for part in parts]))]
            contents = ONE_VOLUME
        frames = iter(parts)
    first, count = next(frames), contents.volumes
    dtype, frames = first.local.dtype, itertools.chain([first], frames)
    del first
    if suffix == ".zarr":
        path = staging.path(target)
        pyramid = OmeZarr(path, grid, contents, dtype, labels, zarr_version)
        _write_zarr(pyramid, path, frames, grid, world)
        return
    if suffix in (".h5", ".hdf5"):
        path = staging.path(target)
        offset = store.create(path, world, lambda file: reserve_hdf5(file, grid, dtype, contents))
        for number, frame in enumerate(frames):
            before, run = file_run(frame, grid)
            write_run(path, world, offset + (number * frame.grid.size + before) * run.itemsize, run)
        return
    if suffix == ".nc" and count == 1:
        dtype = np.dtype(">f8" if dtype.itemsize == 8 or dtype.kind != "f" else ">f4")
        header = _netcdf_header(grid, dtype)
        frames = (f.holding(f.local.astype(dtype)) for f in frames)
    elif suffix == ".hdr":
        stated = make_header(grid, dtype, contents, pair=True)
        staging.write(target, stated.binaryblock)
        header, target = b"", files_of(target)[1]
    elif suffix in (".nii", ".nii.gz"):
        stated = make_header(grid, dtype, contents)
        header = stated.binaryblock + bytes(4)
    else:
        voxels = np.stack([grid.to_file(frame.whole()).T for frame in frames])
        voxels = voxels.reshape(contents.channels, contents.frames, *grid.shape[::-1])
        with world.together():
            path, image = staging.path(target), Gathered(target, voxels, grid, contents, labels)
            if suffix not in WRITERS:
                raise image.unfit()
            if world.leads:
                WRITERS[suffix](path, image)
        return
    file = SharedFile(staging.path(target), world, header, compress=suffix == ".nii.gz")
    for frame in frames:
        file.append(frame, grid)
    file.close()


def _write_zarr(
    pyramid: OmeZarr, path: Path, frames: Iterable[Volume], grid: FileGrid, world: World
) -> None:
    with world.together():
        if world.leads:
            pyramid.create()
    takers, chunked = world.size if writes_directly(path, world) else 1, pyramid.level_file()
    chunks, step = chunked.chunks(), takers * at_once(world)
    for number, frame in enumerate(frames):
        for first in range(0, len(chunks), step):
            mine = []
            for i, box in enumerate(chunks[first : first + step]):
                if (chunk := frame.part(grid.inner_box(box[::-1]), i % takers)) is not None:
                    mine.append((box, number, grid.to_file(chunk).T))
            with world.together():
                threads.each(lambda piece: chunked.write(*piece), mine)
    pyramid.finish(world, takers)


def reserve_hdf5(file: h5py.File, grid: FileGrid, dtype: np.dtype, contents: Contents) -> int:
    sizes = {axis: n for axis, n in (("c", contents.channels), ("t", contents.frames)) if n > 1}
    sizes |= reversed(list(zip("xyz"[: 3 if sizes else grid.ndim], grid.shape, strict=False)))
    offset = store.reserve(file, "data", tuple(sizes.values()), dtype, grid.affine)
    for dimension, axis in zip(file["data"].dims, sizes, strict=True):
        dimension.label = axis
    return offset


def _netcdf_header(grid: FileGrid, dtype: np.dtype) -> bytes:
    """One variable `data` over x, y and z. The libraries would want the whole array."""

    def numbers(*values: int) -> bytes:
        return struct.pack(f">{len(values)}I", *values)

    dimensions = b"".join(
        numbers(1) + name.ljust(4, b"\0") + numbers(n)
        for name, n in zip((b"x", b"y", b"z"), grid.shape[::-1], strict=True)
    )
    size = min(grid.grid.size * dtype.itemsize, 2**32 - 1)
    variable = (
        numbers(4) + b"data" + numbers(3, 0, 1, 2, 0, 0, 5 if dtype.itemsize == 4 else 6, size)
    )
    header = b"CDF\x02" + numbers(0, 10, 3) + dimensions + numbers(0, 0, 11, 1) + variable
    return header + struct.pack(">Q", len(header) + 8)
