"""HDF5 with one image, of which each rank reads its own block."""

from pathlib import Path

import h5py
import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import Array, Index, Shape
from claire_py.io.source import Source, from_array, on_lattice


class _Dataset:
    """Opens its HDF5 file only while it reads."""

    def __init__(self, path: Path, name: str, shape: Shape) -> None:
        self.path, self.name, self.shape = path, name, shape

    def __getitem__(self, index: Index) -> Array:
        with h5py.File(self.path, "r", locking=False) as file:
            return file[self.name][index]


def read(path: Path) -> Source:
    with h5py.File(path, "r", locking=False) as file:
        names: list[str] = []
        file.visit(names.append)
        found = [
            n for n in names if getattr(file[n], "ndim", 0) in (2, 3, 4) and file[n].shape != (4, 4)
        ]
        if len(found) != 1 and "data" not in found:
            raise InputError(
                f"{path} holds {len(found)} images; keep one, or name the one to use 'data'"
            )
        dataset = file["data" if "data" in found else found[0]]
        if dataset.is_virtual:
            for part in dataset.virtual_sources():
                if part.file_name != "." and not (path.parent / part.file_name).exists():
                    raise InputError(
                        f"{path} refers to {part.file_name}, which is missing; restore it"
                    )
        array, axes, attributes = (
            _Dataset(path, dataset.name, dataset.shape),
            "tzyx"[-dataset.ndim :],
            dict(dataset.attrs),
        )
    if "affine" in attributes:
        return from_array(str(path), array, axes, np.array(attributes["affine"], float))
    microns = attributes.get("element_size_um")
    return on_lattice(
        path, array, axes, None if microns is None else 1e-3 * np.r_[microns[::-1], 1][:3]
    )
