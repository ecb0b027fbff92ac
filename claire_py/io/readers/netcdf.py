"""netCDF, as the C++ CLAIRE writes it."""

from pathlib import Path

import numpy as np

from claire_py.io.extras import optional
from claire_py.io.source import Source, on_lattice


def read(path: Path) -> Source:
    from scipy.io import netcdf_file

    with path.open("rb") as file:
        classic = file.read(4) in (b"CDF\x01", b"CDF\x02")
    with (
        netcdf_file(path, mmap=False)
        if classic
        else optional("netCDF4", path).Dataset(path) as file
    ):
        array = np.array(file.variables["data"][:])
    return on_lattice(path, array, "zyx"[-array.ndim :])
