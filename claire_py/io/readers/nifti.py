"""NIfTI, Analyze, MGZ and AFNI: nibabel reads the headers, and each rank its own voxels."""

import logging
import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import nibabel
import numpy as np
from isal import igzip

from claire_py.geometry import Array, Box, box_shape
from claire_py.io import limits
from claire_py.io.nifti_header import ALONG_LPS
from claire_py.io.raw import RawArray
from claire_py.io.source import LPS, NO_VOXEL_SIZE, Source, from_array, is_singular, spatial_shape
from claire_py.io.units import MILLIMETRES

_PACKED = (".bz2", ".zst")
_VECTORS: dict[str, Literal["either", "RAS"]] = {"vector": "either", "displacement vector": "RAS"}
_TENSORS = "symmetric matrix"


class _Voxels:
    """A compressed file streams past, plane by plane."""

    def __init__(self, proxy: Any) -> None:
        self._path, self._proxy = proxy.file_like, proxy
        self._stream: Any = None
        self._shape, self._dtype = spatial_shape(proxy.shape), np.dtype(proxy.dtype)
        self.compressed = _is_gzip(self._path)
        shape = (math.prod(map(int, proxy.shape[3:])), *self._shape[::-1])
        self._plain = RawArray(Path(self._path), int(proxy.offset), shape, self._dtype)

    def __call__(self, box: Box, frame: int) -> Array:
        out = self._unpacked(box, frame) if self.compressed else self._plain[(frame, *box[::-1])]
        slope, intercept = float(self._proxy.slope), float(self._proxy.inter)
        return (
            out.T if (slope, intercept) == (1, 0) or out.dtype.names else out.T * slope + intercept
        )

    def _unpacked(self, box: Box, frame: int) -> Array:
        (nx, ny, nz), (x, y, z) = self._shape, box
        out = np.empty(box_shape(box)[::-1], self._dtype)
        first = self._plain.offset + ((frame * nz + z.start) * ny + y.start) * nx * out.itemsize
        if self._stream is not None and self._stream.tell() > first:
            self._close()  # Older versions of isal cannot rewind from within a file.
        stream: Any = self._stream or igzip.open(self._path, "rb")
        self._stream, rows = stream, np.empty((y.stop - y.start, nx), self._dtype)
        for k in range(z.start, z.stop if out.size else 0):
            stream.seek(first + (k - z.start) * ny * nx * rows.itemsize)
            if stream.readinto(rows.reshape(-1).view(np.uint8)) < rows.nbytes:
                raise EOFError("it ends too soon")
            out[k - z.start] = rows[:, x]
        if stream.tell() >= self._plain.offset + self._plain.nbytes:
            stream.read(1)  # Checks the CRC.
            self._close()
        return out

    def _close(self) -> None:
        stream, self._stream = self._stream, None
        if stream is not None:
            stream.close()

    __del__ = _close


def _is_gzip(path: str) -> bool:
    with open(path, "rb") as file:
        return file.read(2) == b"\x1f\x8b"


def _placement(image: Any) -> tuple[Array, str, int, list[str]]:
    """Return the affine in mm, the header's unit and form code, and what had to be assumed."""
    header, affine = image.header, image.affine
    if not isinstance(header, nibabel.Nifti1Header):
        analyze = isinstance(header, nibabel.AnalyzeHeader)
        return affine, "mm", 1, ["is Analyze, which stores no orientation; assumed LAS"] * analyze
    notes, form = [], int(header["sform_code"] or header["qform_code"])
    if not form:
        affine = LPS @ np.diag([*np.where(header["pixdim"][1:4] > 0, header["pixdim"][1:4], 1), 1])
        notes.append("has no orientation; assumed LPS from the origin, as ITK does")
    elif header["sform_code"] and header["qform_code"]:
        affine = _of_two_forms(header, affine, notes)
    affine = np.array(affine, float)
    for axis, n in enumerate(spatial_shape(image.shape)):
        if n == 1 and not affine[:3, axis].any():
            affine[:3, axis] = np.cross(
                affine[:3, axis - 2 if axis == 2 else axis + 1], affine[:3, (axis + 2) % 3]
            )
    unit = {1: "meter", 3: "micron"}.get(int(header["xyzt_units"]) % 8, "mm")
    affine[:3] *= MILLIMETRES[unit]
    return affine, unit, form, notes


def _of_two_forms(header: Any, sform: Array, notes: list[str]) -> Array:
    try:
        qform = header.get_qform()
    except (ValueError, nibabel.spatialimages.HeaderDataError):
        notes.append("has a qform that is no rotation; used the sform")
        return sform
    if not sform[:3, :3].any() and not is_singular(qform):
        notes.append("has an empty sform; used the qform")
        return qform
    if not np.allclose(qform, sform, rtol=0, atol=0.01 * np.abs(sform[:3, :3]).max()):
        notes.append("has a qform and an sform that disagree; used the sform")
    return sform


def _with_directions(source: Source, header: Any) -> Source:
    """ITK reads the intent "displacement vector" as RAS. NiftyReg's fields only look like ITK's."""
    shape, (intent, _, name) = header.get_data_shape(), header.get_intent()
    if len(shape) != 5 or shape[3] != 1 or name.startswith("NREG"):
        return source
    if intent == _TENSORS:
        return replace(source, tensors=shape[4] == 6 or (shape[4] == 3 and shape[2] == 1))
    spatial = shape[4] == 3 or (shape[4] == 2 and shape[2] == 1)
    if spatial and (intent, name) == ("vector", ALONG_LPS):
        return replace(source, vectors="LPS")
    return replace(source, vectors=_VECTORS.get(intent) if spatial else None)


def _axes(image: Any) -> str:
    return "xyztccc"[: len(image.shape)]


def _voxels(name: str, image: Any, affine: Array) -> Source:
    shape, axes = tuple(int(n) for n in image.shape), _axes(image)
    # MINC's proxy has no type.
    proxy: Any = image.dataobj if hasattr(image.dataobj, "dtype") else np.asarray(image.dataobj)
    file, dtype = getattr(proxy, "file_like", None), np.dtype(proxy.dtype)
    on_disk = isinstance(file, str) and not file.lower().endswith(_PACKED)
    if isinstance(file, str) and on_disk:
        room = os.path.getsize(file) * (limits.DEFLATE if _is_gzip(file) else 1)
        limits.require_length(name, shape, dtype.itemsize, room - getattr(proxy, "offset", 0))
    if dtype.names:
        limits.require_memory(name, shape, dtype.itemsize)
        stored = np.asarray(proxy)
        colours = np.stack([stored[part] for part in dtype.names], -1)
        colours = colours.reshape(*spatial_shape(shape), -1, len(dtype.names))
        return replace(
            from_array(name, colours, "xyztc", affine, colour=True), packed=True, held=True
        )
    source = from_array(name, proxy, axes, affine)
    # Other kinds of proxy, such as AFNI's, scale each volume in their own way.
    if on_disk and type(proxy) is nibabel.arrayproxy.ArrayProxy and proxy.order == "F":
        if not (voxels := _Voxels(proxy)).compressed:
            return replace(source, read=voxels)
        source = replace(source, read=voxels)
    elif isinstance(proxy, np.ndarray):
        return source
    return replace(source, grain=(source.file_grid.shape[0], 1, 1), in_order=True)


def from_nibabel(name: str, image: Any) -> Source:
    header, axes = image.header, _axes(image)
    if image.affine is None:
        return from_array(name, image.dataobj, axes, np.eye(4), assumptions=[NO_VOXEL_SIZE])
    affine, unit, form, notes = _placement(image)
    source = _voxels(name, image, affine)
    if len(axes) > 3 and isinstance(header, nibabel.Nifti1Header):
        source = replace(source, time_step=(float(header["pixdim"][4]), header.get_xyzt_units()[1]))
        source = _with_directions(source, header)
        if not source.intent and header.get_intent()[0] in (*_VECTORS, _TENSORS):
            notes.append("is not laid out as ITK's vectors or tensors are; taken for a series")
    grid = replace(source.file_grid, unit=unit, form=form)
    return replace(source, file_grid=grid, assumptions=notes, unit=unit)


def read(path: Path) -> Source:
    logger = logging.getLogger("nibabel.global")  # It prints each repair that it makes to a header.
    was_disabled, logger.disabled = logger.disabled, True
    try:
        return from_nibabel(str(path), nibabel.load(path))
    finally:
        logger.disabled = was_disabled
