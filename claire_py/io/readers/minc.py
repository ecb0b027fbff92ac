"""MINC 1 and 2. nibabel scales and places the voxels, and knows nothing of units or time."""

import gzip
import warnings
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np

from claire_py.geometry import Shape
from claire_py.io import limits, units
from claire_py.io.hdf5_files import open_hdf5
from claire_py.io.source import Source, from_array


def read(path: Path) -> Source:
    with warnings.catch_warnings(action="ignore"):
        names, shape, unit = _dimensions(path)
        limits.require_memory(path, shape, 8)
        image = nibabel.load(path)
        voxels = np.asarray(image.dataobj)
    spatial, notes, affine = iter("xyz"), list[str](), image.affine.copy()
    axes = "".join(
        next(spatial) if name.endswith("space") else "tc"[name == "vector_dimension"]
        for name in names
    )
    affine[:3] *= units.in_millimetres(unit, notes)
    return replace(from_array(str(path), voxels, axes, affine, assumptions=notes), unit=unit)


def _dimensions(path: Path) -> tuple[list[str], Shape, str]:
    from scipy.io import netcdf_file

    packed = path.suffix.lower() == ".gz"
    with gzip.open(path) if packed else path.open("rb") as stream:
        if stream.read(3) == b"CDF":
            stream.seek(0)
            with netcdf_file(stream, mmap=not packed) as file:
                unit = getattr(file.variables.get("xspace"), "units", b"mm")
                names = list(file.variables["image"].dimensions)
                return names, file.variables["image"].shape, unit.decode()
    with open_hdf5(path) as file:
        image = file["minc-2.0/image/0/image"]
        unit = file["minc-2.0/dimensions/xspace"].attrs.get("units", b"mm")
        return _text(image.attrs["dimorder"]).split(",")[: image.ndim], image.shape, _text(unit)


def _text(value: bytes | str) -> str:
    return value.decode() if isinstance(value, bytes) else value
