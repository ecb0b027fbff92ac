"""Opens an HDF5 file, whether or not another program has it open."""

import os
from pathlib import Path

import h5py

from claire_py.geometry import Array, Index
from claire_py.io.arrays import Parts
from claire_py.io.raw import RawArray, stamp


def open_hdf5(path: Path) -> h5py.File:
    """Raises BlockingIOError where a writer has not yet put the file in a state to be read."""
    errors = []
    # A handle in this process must be matched in its locking, and a live writer in its mode.
    for locking, swmr in ((False, False), (None, False), (False, True)):
        try:
            return h5py.File(path, "r", locking=locking, swmr=swmr)
        except OSError as error:
            errors.append(error)
    if any(isinstance(e, BlockingIOError) or "already open" in str(e) for e in errors):
        raise BlockingIOError(str(path))
    raise errors[0]


def in_file(path: Path, dataset: h5py.Dataset) -> RawArray | Parts:
    """Return the dataset for use after the file is closed, past h5py's lock if it can be."""
    name, dtype, plain = dataset.name, dataset.dtype, dataset.dtype.kind in "iuf"
    plain = plain and dataset.id.get_type().equal(h5py.h5t.py_create(dtype))
    plain = (
        plain and not dataset.file.userblock_size and os.path.samefile(dataset.file.filename, path)
    )
    if plain and not dataset.external and (offset := dataset.id.get_offset()):
        return RawArray(path.absolute(), offset, dataset.shape, dtype, stamp(path))

    def load(index: Index) -> Array:
        with open_hdf5(path) as file:
            return file[name][index]

    return Parts(dataset.shape, dtype, load, dataset.chunks)


def has_entry(path: Path, name: str) -> bool:
    """Tell whether this is an HDF5 file with such a group or attribute at its root."""
    if not path.is_file():
        return False
    try:
        with open_hdf5(path) as file:
            return name in file or name in file.attrs
    except (OSError, KeyError, RuntimeError):
        return False
