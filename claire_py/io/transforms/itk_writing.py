"""Writes transforms as ANTs does: a MATLAB file for a matrix, and HDF5 for a composite."""

import io
from collections.abc import Iterable
from pathlib import Path

import h5py
import numpy as np

from claire_py.fields.volume import Volume
from claire_py.geometry import Array, FileGrid
from claire_py.io import store
from claire_py.io.byte_runs import file_run, write_run
from claire_py.io.chunked import ChunkedFile
from claire_py.io.matrices import itk_parameters
from claire_py.io.raw import Interleaved, RawArray
from claire_py.io.source import LPS
from claire_py.io.transforms.itk import GROUP
from claire_py.kernels.backend import CPU
from claire_py.runtime.world import World

_FLOAT = np.dtype("<f4")


def matlab_bytes(matrix: Array, grid: FileGrid) -> bytes:
    from scipy.io import savemat

    n, file = 3 - grid.axial_plane, io.BytesIO()
    entries = {
        f"AffineTransform_double_{n}_{n}": itk_parameters(matrix, grid),
        "fixed": np.zeros(n),
    }
    savemat(file, entries, format="4", oned_as="column")
    return file.getvalue()


def reserve_composite(path: Path, world: World, matrix: Array, grid: FileGrid) -> int:
    """A point passes through a field on the grid, and then the matrix. Return the field's place."""
    n, placed = 3 - grid.axial_plane, LPS @ grid.affine
    lattice = grid.shape[:n], placed[:n, 3], grid.spacing[:n], placed[:n, :n] / grid.spacing[:n]

    def fill(file: h5py.File) -> int:
        for number, kind in enumerate(("Composite", "Affine", "DisplacementField")):
            name = np.array([f"{kind}Transform_float_{n}_{n}"], h5py.string_dtype("ascii"))
            file[f"{GROUP}/{number}/TransformType"] = name
        file[f"{GROUP}/1/TransformFixedParameters"] = np.zeros(n)
        file[f"{GROUP}/1/TransformParameters"] = itk_parameters(matrix, grid)
        file[f"{GROUP}/2/TransformFixedParameters"] = np.concatenate(lattice, None, dtype=float)
        length = (n * grid.grid.size,)
        return store.reserve(file, f"{GROUP}/2/TransformParameters", length, _FLOAT, grid.affine)

    return store.create(path, world, fill)


def write_composite(
    path: Path, matrix: Array, components: Iterable[Volume], grid: FileGrid, world: World
) -> None:
    """components: of the field that comes before the matrix, as ITK stores them."""
    offset = reserve_composite(path, world, matrix, grid)
    runs = [file_run(part.on(CPU), grid) for part in components]
    joined = np.stack([run for _, run in runs], -1, dtype=_FLOAT)
    write_run(path, world, offset + runs[0][0] * len(runs) * _FLOAT.itemsize, joined)


def composite_field(path: Path, offset: int, grid: FileGrid, sides: tuple[int, ...]) -> ChunkedFile:
    """Return the field of a reserved composite, to be filled chunk by chunk."""
    shape = (*grid.shape[::-1], 3 - grid.axial_plane)
    return ChunkedFile(Interleaved(RawArray(path, offset, shape, _FLOAT)), "zyxc", sides)
