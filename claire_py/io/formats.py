"""Which reader opens which file."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from claire_py.io.readers import dicom, hdf5, itk, netcdf, nifti, picture, tiff, zarr
from claire_py.io.source import Source


class Format(NamedTuple):
    """takes: asked, in the table's order, about a path whose suffix no format has."""

    read: Callable[[Path], Source]
    suffixes: tuple[str, ...] = ()
    takes: Callable[[Path], bool] | None = None


_NIBABEL = (".nii", ".gz", ".hdr", ".img", ".mgz", ".mgh")
FORMATS = (
    Format(picture.read, (".png", ".jpg", ".jpeg", ".bmp")),
    Format(tiff.read, (".tif", ".tiff")),
    Format(itk.read, (".nrrd", ".nhdr", ".mha", ".mhd")),
    Format(hdf5.read, (".h5", ".hdf5")),
    Format(netcdf.read, (".nc",)),
    Format(zarr.read, (".zarr",), zarr.is_store),
    Format(dicom.read, (".dcm",), Path.is_dir),
    Format(nifti.read, takes=Path.is_file),  # nibabel tells its own formats apart.
)


def holds_image(path: Path) -> bool:
    """Tell by its name whether a file is meant for an image."""
    suffixes = (*(suffix for one in FORMATS for suffix in one.suffixes), *_NIBABEL)
    return path.name.lower().endswith(suffixes)


def format_of(path: Path) -> Format:
    """path: a file or a folder that exists."""
    named = [one for one in FORMATS if path.suffix.lower() in one.suffixes]
    return named[0] if named else next(one for one in FORMATS if one.takes and one.takes(path))
