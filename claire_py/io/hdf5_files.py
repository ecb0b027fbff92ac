"""Opens an HDF5 file, whether or not another program has it open."""

from pathlib import Path

import h5py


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


def has_entry(path: Path, name: str) -> bool:
    """Tell whether this is an HDF5 file with such a group or attribute at its root."""
    if not path.is_file():
        return False
    try:
        with open_hdf5(path) as file:
            return name in file or name in file.attrs
    except (OSError, KeyError, RuntimeError):
        return False
