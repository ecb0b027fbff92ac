"""netCDF, as the C++ CLAIRE writes it."""

from pathlib import Path

import numpy as np

from claire_py.geometry import Array
from claire_py.io import limits
from claire_py.io.extras import optional
from claire_py.io.lattice import Lattice
from claire_py.io.source import Source


def read(path: Path) -> Source:
    with path.open("rb") as file:
        start = file.read(4)
    array = _classic(path) if start in (b"CDF\x01", b"CDF\x02") else _newer(path, start)
    return Lattice(array, "tzyx"[-array.ndim :]).source(path)


def _classic(path: Path) -> Array:
    from scipy.io import netcdf_file

    # Mapped, a variable that is longer than the file fails without being allocated.
    with netcdf_file(path, mmap=True) as file:
        limits.require_memory(path, file.variables["data"].shape, file.variables["data"].itemsize())
        return np.array(file.variables["data"][:])


def _newer(path: Path, start: bytes) -> Array:
    with optional("netCDF4", path).Dataset(path) as file:
        data = file.variables["data"]
        limits.require_memory(path, data.shape, data.dtype.itemsize)
        if not start.startswith(b"CDF"):
            return np.array(data[:])
        shape = data.shape
    # From a file the library reads a missing end as zeros; from memory it refuses to.
    with optional("netCDF4", path).Dataset(path, memory=path.read_bytes()) as file:
        limits.require_length(path, shape, file["data"].dtype.itemsize, path.stat().st_size)
        return np.array(file["data"][:])
