"""NIfTI, Analyze and MGZ: nibabel reads the headers, and each rank its own voxels."""

import math
import os
from typing import Any

import nibabel
import numpy as np
from isal import igzip

from claire_py.errors import InputError
from claire_py.geometry import Array, Box, FileGrid, box_shape
from claire_py.io.source import LPS, NO_VOXEL_SIZE, Source, from_array, spatial_shape

_MILLIMETRES = {"meter": 1e3, "mm": 1.0, "micron": 1e-3}
_LONGEST_NIFTI1_AXIS = 32767
_BEST_DEFLATE_RATIO = 1032


class _Voxels:
    """Reads plane by plane, so a compressed file streams past."""

    def __init__(self, name: str, proxy: Any) -> None:
        self._path, self._proxy = proxy.file_like, proxy
        self._stream: Any = None
        self._shape, self._dtype = spatial_shape(proxy.shape), np.dtype(proxy.dtype)
        with open(self._path, "rb") as file:
            self._compressed = file.read(2) == b"\x1f\x8b"
        self._end = proxy.offset + math.prod(map(int, proxy.shape)) * self._dtype.itemsize
        if (
            os.path.getsize(self._path) * (_BEST_DEFLATE_RATIO if self._compressed else 1)
            < self._end
        ):
            size = " x ".join(map(str, proxy.shape))
            raise InputError(
                f"{name} is too short for the {size} voxels that its header claims; copy it again"
            )

    def __call__(self, box: Box, frame: int) -> Array:
        (nx, ny, nz), (x, y, z) = self._shape, box
        out = np.empty(box_shape(box)[::-1], self._dtype)
        stream: Any = self._stream or (igzip.open if self._compressed else open)(self._path, "rb")
        self._stream, rows = stream, np.empty((y.stop - y.start, nx), self._dtype)
        for k in range(z.start, z.stop if out.size else 0):
            stream.seek(self._proxy.offset + ((frame * nz + k) * ny + y.start) * nx * rows.itemsize)
            if stream.readinto(rows.reshape(-1).view(np.uint8)) < rows.nbytes:
                raise EOFError("it ends too soon")
            out[k - z.start] = rows[:, x]
        if stream.tell() >= self._end:
            stream.read(1)  # Checks the CRC.
        if not self._compressed or stream.tell() >= self._end or len(self._proxy.shape) <= 3:
            stream.close()
            self._stream = None
        slope, intercept = float(self._proxy.slope), float(self._proxy.inter)
        return (
            out.T if (slope, intercept) == (1, 0) or out.dtype.names else out.T * slope + intercept
        )


def _placement(image: Any) -> tuple[Array, dict[str, Any], list[str]]:
    """Return the affine in mm, how the header stated it, and what had to be assumed."""
    header, affine = image.header, image.affine
    if not isinstance(header, nibabel.Nifti1Header):
        analyze = isinstance(header, nibabel.AnalyzeHeader)
        return affine, {}, ["is Analyze, which stores no orientation; assumed LAS"] * analyze
    notes, form = [], int(header["sform_code"] or header["qform_code"])
    if not form:
        affine = LPS @ np.diag([*np.where(header["pixdim"][1:4] > 0, header["pixdim"][1:4], 1), 1])
        notes.append("has no orientation; assumed LPS from the origin, as ITK does")
    elif header["sform_code"] and header["qform_code"]:
        size = np.abs(affine[:3, :3]).max()
        if not np.allclose(header.get_qform(), header.get_sform(), rtol=0, atol=0.01 * size):
            notes.append("has a qform and an sform that disagree; used the sform")
    affine = np.array(affine, float)
    for axis, n in enumerate(spatial_shape(image.shape)):
        if n == 1 and not affine[:3, axis].any():
            affine[:3, axis] = np.cross(
                affine[:3, axis - 2 if axis == 2 else axis + 1], affine[:3, (axis + 2) % 3]
            )
    unit = {1: "meter", 3: "micron"}.get(int(header["xyzt_units"]) % 8, "mm")
    affine[:3] *= _MILLIMETRES[unit]
    return affine, {"unit": unit, "form": form}, notes


def from_nibabel(name: str, image: Any) -> Source:
    shape, proxy = tuple(int(n) for n in image.shape), image.dataobj
    if image.affine is None:
        return from_array(
            name, proxy, "xyztuvw"[: len(shape)], np.eye(4), assumptions=[NO_VOXEL_SIZE]
        )
    affine, stated, notes = _placement(image)
    details: dict[str, Any] = {"assumptions": notes}
    if len(shape) > 3 and isinstance(image.header, nibabel.Nifti1Header):
        details["time_step"] = (float(image.header["pixdim"][4]), image.header.get_xyzt_units()[1])
    if np.dtype(proxy.dtype).names:
        colours = np.stack([np.asarray(proxy)[part] for part in "RGB"], -1).reshape(
            *spatial_shape(shape), 3
        )
        return from_array(name, colours, "xyzc", affine, colour=True, **stated, **details)
    on_disk = (
        isinstance(getattr(proxy, "file_like", None), str) and getattr(proxy, "order", "") == "F"
    )
    if not on_disk or proxy.file_like.lower().endswith((".bz2", ".zst")):
        return from_array(name, proxy, "xyztuvw"[: len(shape)], affine, **stated, **details)
    grid = FileGrid(spatial_shape(shape), affine, min(len(shape), 3), **stated)
    return Source(name, grid, _Voxels(name, proxy), math.prod(shape[3:]), **details)


def make_header(
    grid: FileGrid,
    dtype: Any,
    frames: int = 1,
    *,
    vector: bool = False,
    time_step: tuple[float, str] = (1.0, "unknown"),
    pair: bool = False,
) -> Any:
    shape = grid.shape[: grid.ndim]
    if vector or frames > 1:
        shape = (*grid.shape, 1, frames) if vector else (*grid.shape, frames)
    large = max(shape) > _LONGEST_NIFTI1_AXIS
    kinds = (
        (nibabel.Nifti1Pair, nibabel.Nifti2Pair)
        if pair
        else (nibabel.Nifti1Image, nibabel.Nifti2Image)
    )
    header = kinds[large].header_class()
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    affine = grid.affine.copy()
    affine[:3] /= _MILLIMETRES[grid.unit]
    header.set_qform(affine, grid.form)
    header.set_sform(affine, grid.form)
    header.set_xyzt_units(grid.unit, time_step[1])
    header["pixdim"][4] = time_step[0]
    header["vox_offset"] = 0 if pair else header.single_vox_offset
    header.set_slope_inter(1, 0)
    if vector:
        header.set_intent("vector")
    return header


def to_nibabel(frames: list[Array], grid: FileGrid, **details: Any) -> Any:
    """Return an image in memory, from whole volumes in the inner axis order."""
    header = make_header(grid, frames[0].dtype, len(frames), **details)
    data = np.stack([grid.to_file(frame) for frame in frames], -1).reshape(header.get_data_shape())
    kind = nibabel.Nifti2Image if isinstance(header, nibabel.Nifti2Header) else nibabel.Nifti1Image
    return kind(data, header.get_best_affine(), header)
