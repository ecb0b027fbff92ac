"""Writes images in the format that their name asks for."""

import itertools
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import Array, FileGrid
from claire_py.io import store
from claire_py.io.blocks import SharedFile, file_run, write_run
from claire_py.io.extras import optional
from claire_py.io.nifti_header import make_header, packed_colours
from claire_py.io.source import LPS, NO_TIME_STEP, TimeStep
from claire_py.io.staging import Staging
from claire_py.parallel.volume import Volume

_PICTURES = (".png", ".jpg", ".jpeg")
_ITK = (".nrrd", ".mha")
SUFFIXES = (
    ".nii.gz",
    ".nii",
    ".h5",
    ".hdf5",
    ".hdr",
    ".nc",
    ".mgz",
    ".tif",
    ".tiff",
    *_ITK,
    *_PICTURES,
)


def suffix_of(path: Path) -> str:
    for suffix in SUFFIXES:
        if path.name.lower().endswith(suffix):
            return suffix
    raise InputError(
        f"cannot tell a format from the name {path}; end it in one of {' '.join(SUFFIXES)}"
    )


def itk_components(warp: Volume, grid: FileGrid) -> Iterator[Volume]:
    """Yield the components of a RAS displacement as ITK stores them."""
    for axis in range(2 if grid.axial_plane else 3):
        yield warp.holding(-warp.block[axis] if LPS[axis, axis] < 0 else warp.block[axis])


def write_warp(staging: Staging, target: Path, warp: Volume, grid: FileGrid) -> None:
    count = 2 if grid.axial_plane else 3
    write_image(staging, target, itk_components(warp, grid), grid, count, intent="vector")


def write_image(
    staging: Staging,
    target: Path,
    frames: Iterable[Volume],
    grid: FileGrid,
    count: int = 1,
    *,
    colour: bool = False,
    intent: str = "",
    time_step: TimeStep = NO_TIME_STEP,
) -> None:
    """Write `count` frames, holding one at a time. Only NIfTI states `intent` and `time_step`."""
    suffix, world, frames = suffix_of(target), staging.world, iter(frames)
    if colour and suffix in (".nii", ".nii.gz", ".hdr"):
        parts = list(frames)
        if max(part.range()[1] for part in parts) <= 255:
            parts, count = [parts[0].holding(packed_colours([part.block for part in parts]))], 1
        frames = iter(parts)
    first = next(frames)
    dtype, frames = first.block.dtype, itertools.chain([first], frames)
    del first
    if suffix in (".h5", ".hdf5"):
        path = staging.path(target)
        shape = (count, *grid.shape[::-1]) if count > 1 else grid.shape[: grid.ndim][::-1]
        offset = store.create(
            path, world, lambda file: store.reserve(file, "data", shape, dtype, grid.affine)
        )
        for number, frame in enumerate(frames):
            before, run = file_run(frame, grid)
            write_run(path, world, offset + (number * frame.grid.size + before) * run.itemsize, run)
        return
    if suffix == ".nc" and count == 1:
        dtype = np.dtype(">f8" if dtype.itemsize == 8 or dtype.kind != "f" else ">f4")
        header, frames = (
            _netcdf_header(grid, dtype),
            (f.holding(f.block.astype(dtype)) for f in frames),
        )
    elif suffix == ".hdr":
        stated = make_header(grid, dtype, count, intent=intent, time_step=time_step, pair=True)
        staging.write(target, stated.binaryblock)
        header, target = b"", target.with_suffix(".IMG" if target.suffix.isupper() else ".img")
    elif suffix in (".nii", ".nii.gz"):
        stated = make_header(grid, dtype, count, intent=intent, time_step=time_step)
        header = stated.binaryblock + bytes(4)
    else:
        whole = np.stack([grid.to_file(frame.whole()) for frame in frames], -1)
        with world.together():
            path = staging.path(target)
            if world.leads:
                _write_whole(path, target, whole, grid, colour, intent == "vector")
        return
    file = SharedFile(staging.path(target), world, header, compress=suffix == ".nii.gz")
    for frame in frames:
        file.append(frame, grid)
    file.close()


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


def _write_whole(
    path: Path, target: Path, data: Array, grid: FileGrid, colour: bool, vector: bool
) -> None:
    """data: indexed x, y, z, frame."""
    suffix, single = suffix_of(target), data.shape[3] == 1
    cannot = InputError(
        f"{target} cannot hold this {data.dtype} image of shape {data.shape}; use .nii.gz"
    )
    pixels = data.transpose(2, 1, 0, 3)[..., 0] if single else data.transpose(2, 1, 0, 3)
    if colour:
        pixels = pixels[..., :3] if suffix in (".jpg", ".jpeg") else pixels
        if pixels.max() <= 255:
            pixels = pixels.round().clip(0, 255).astype(np.uint8)
    if suffix == ".nc" or not (single or colour or suffix == ".mgz" or (vector and suffix in _ITK)):
        raise cannot
    if suffix in _PICTURES:
        from PIL import Image

        top = 255 if colour or suffix != ".png" else 65535
        if len(pixels) > 1 or pixels.min() < -0.5 or pixels.max() > top:
            raise cannot
        kind = np.uint8 if pixels.max() <= 255 else np.uint16
        Image.fromarray(np.round(pixels[0]).astype(kind)).save(path, quality=95)
    elif suffix in _ITK:
        itk, n = optional("SimpleITK", target), 2 if grid.axial_plane else 3
        image = itk.GetImageFromArray(pixels[0] if n == 2 else pixels, isVector=not single)
        affine = LPS @ grid.affine
        spacing = np.linalg.norm(affine[:n, :n], axis=0)
        image.SetSpacing(spacing.tolist())
        image.SetOrigin(affine[:n, 3].tolist())
        image.SetDirection((affine[:n, :n] / spacing).ravel().tolist())
        try:
            itk.WriteImage(image, str(path), True)
        except RuntimeError as error:
            raise OSError(str(error).strip().splitlines()[-1]) from error
    elif suffix == ".mgz":
        import nibabel

        if data.dtype not in (np.uint8, np.int16, np.uint16, np.int32, np.float32):
            raise cannot
        nibabel.MGHImage(data[..., 0] if single else data, grid.affine).to_filename(path)
    else:
        sizes = np.linalg.norm(grid.affine[:3, :3], axis=0) * 1e3
        metadata = {
            f"PhysicalSize{axis}": float(size) for axis, size in zip("XYZ", sizes, strict=True)
        }
        optional("tifffile", target).imwrite(
            path,
            pixels,
            ome=True,
            photometric="rgb" if colour else "minisblack",
            metadata=metadata | {"axes": "ZYXS" if colour else "ZYX"},
        )
