"""MetaImage, through SimpleITK."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from types import ModuleType

import numpy as np
from numpy.typing import ArrayLike

from claire_py.geometry import Array
from claire_py.io import limits, units
from claire_py.io.extras import optional
from claire_py.io.source import LPS, NO_VOXEL_SIZE, Source, from_array

_SIZES = {"CHAR": 1, "SHORT": 2, "LONG_LONG": 8, "DOUBLE": 8}


def library(path: Path) -> ModuleType:
    sitk = optional("SimpleITK", path)
    sitk.ProcessObject.SetGlobalWarningDisplay(False)
    return sitk


def read(path: Path) -> Source:
    header = _checked_header(path)
    image = library(path).ReadImage(str(path))
    dimension, components = image.GetDimension(), image.GetNumberOfComponentsPerPixel()
    affine = affine_from_itk(image.GetSpacing(), image.GetOrigin(), image.GetDirection())
    notes = [NO_VOXEL_SIZE] * (not {"ElementSpacing", "ElementSize"} & set(header))
    if unit := header.get("DistanceUnits", "").strip("?"):
        affine[:3] *= units.in_millimetres(unit, notes)
    array = library(path).GetArrayFromImage(image)
    axes = "ttzyx"[-dimension:] + "c" * (components > 1)
    source = from_array(str(path), array, axes, affine, assumptions=notes)
    return as_itk_sees(replace(source, unit=unit))


def affine_from_itk(
    spacing: Sequence[float], origin: Sequence[float], direction: ArrayLike
) -> Array:
    """Return that of the axes in space, in RAS."""
    n, affine = min(len(spacing), 3), np.eye(4)
    steps = np.reshape(direction, (len(spacing), -1)) * spacing
    affine[:n, :n], affine[:n, 3] = steps[:n, :n], origin[:n]
    return LPS @ affine


def as_itk_sees(source: Source) -> Source:
    """ITK writes colours and displacements alike as vectors; only their type tells them apart."""
    if source.channels == source.file_grid.ndim and source.dtype.kind == "f" and source.frames == 1:
        return replace(source, vectors="LPS")
    return replace(source, colour=source.channels == 3 and source.dtype == np.uint8)


def _checked_header(path: Path) -> dict[str, str]:
    """ITK would allocate what the header claims, and unpack a cut-off file without a word."""
    header: dict[str, str] = {}
    with path.open("rb") as file:
        while "ElementDataFile" not in header:
            line = file.readline(1 << 16)
            key, _, value = line.decode(errors="replace").partition("=")
            if not line.endswith(b"\n") and not (value and (path.parent / value.strip()).is_file()):
                raise ValueError("its header has no end")
            header[key.strip()] = value.strip()
        length = file.tell()
    shape, data = tuple(map(int, header["DimSize"].split())), header["ElementDataFile"]
    itemsize = next((n for word, n in _SIZES.items() if word in header["ElementType"]), 4)
    itemsize *= int(header.get("ElementNumberOfChannels", 1))
    limits.require_memory(path, shape, itemsize)
    if data.startswith("LIST") or "%" in data or header.get("BinaryData", "").lower() == "false":
        return header
    local = data.upper() == "LOCAL"
    stored = path.stat().st_size - length if local else (path.parent / data).stat().st_size
    if header.get("CompressedData", "").lower() == "true":
        whole = stored >= int(header.get("CompressedDataSize", 0))
        stored *= limits.DEFLATE * whole
    limits.require_length(path, shape, itemsize, stored)
    return header
