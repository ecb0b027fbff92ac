"""MRC and CCP4 maps, through mrcfile."""

import warnings
from pathlib import Path

import numpy as np

from claire_py.geometry import Array
from claire_py.io import limits
from claire_py.io.arrays import Whole
from claire_py.io.extras import optional
from claire_py.io.lattice import Lattice, VoxelStep
from claire_py.io.source import Source

_IMOD, _SIGNED_BYTES = b"IMOD", 1


def is_stamped(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(212)[208:211] == b"MAP"


def read(path: Path) -> Source:
    mrcfile = optional("mrcfile", path)
    with (
        warnings.catch_warnings(action="ignore"),
        mrcfile.open(path, permissive=True, header_only=True) as file,
    ):
        header = file.header.copy()
    shape, dtype = mrcfile.utils.data_shape_from_header(header), _dtype(path, header)
    packing = limits.DEFLATE if path.suffix.lower() == ".gz" else 1
    room = packing * path.stat().st_size - header.nbytes - int(header.nsymbt)
    limits.require_length(path, shape[::-1], dtype.itemsize, room)
    limits.require_memory(path, shape[::-1], dtype.itemsize)

    def load() -> Array:
        with warnings.catch_warnings(action="ignore"), mrcfile.open(path, permissive=True) as file:
            if file.data is None:
                raise limits.too_short(path, shape[::-1])
            return file.data.view(dtype)

    order = [int(header[key]) for key in ("mapc", "mapr", "maps")]
    names = ["xyz"[i - 1] for i in order] if sorted(order) == [1, 2, 3] else list("xyz")
    steps, has_origin = {}, any(header.origin.item())
    for axis, start in zip(names, ("nxstart", "nystart", "nzstart"), strict=True):
        size = float(header.cella[axis]) / max(1, int(header[f"m{axis}"]))
        origin = float(header.origin[axis]) if has_origin else int(header[start]) * size
        steps[axis] = VoxelStep(size, "Å", origin)
    axes = ("t" + "".join(names[::-1]))[-len(shape) :]
    if path.suffix.lower() == ".mrcs" and len(shape) == 3:  # Tomograms claim to be stacks too.
        axes = "t" + axes[1:]
    return Lattice(Whole(shape, dtype, load), axes, steps).source(path)


def _dtype(path: Path, header: np.recarray) -> np.dtype:
    """The standard's bytes are signed; IMOD's, and those from before the standard, need not be."""
    dtype, stored = optional("mrcfile", path).utils.data_dtype_from_header(header), header.tobytes()
    by_imod = stored[152:156] == _IMOD and not stored[156] & _SIGNED_BYTES
    return np.dtype(np.uint8) if dtype == np.int8 and (by_imod or header.dmax > 127) else dtype
