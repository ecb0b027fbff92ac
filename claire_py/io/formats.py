"""Which reader opens which file."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from claire_py.io.readers import (
    hdf5,
    metaimage,
    minc,
    mrc,
    netcdf,
    nifti,
    nrrd,
    picture,
    slices,
    tiff,
    zarr,
)
from claire_py.io.readers.dicom import files as dicom_files
from claire_py.io.readers.dicom import volume as dicom
from claire_py.io.source import Source


class Format(NamedTuple):
    """takes: asked, in the table's order, about a path whose suffix no format has.

    parts: it may hold several images, and `read` takes the name of one after the path.
    folders: a folder may have the suffix.
    """

    title: str
    read: Callable[..., Source]
    suffixes: tuple[str, ...] = ()
    takes: Callable[[Path], bool] | None = None
    parts: bool = False
    folders: bool = False


_BY_NIBABEL = (".nii", ".nii.gz", ".hdr", ".img", ".mgz", ".mgh", ".head", ".brik")
FORMATS = (
    Format("picture", picture.read, picture.SUFFIXES),
    Format("TIFF", tiff.read, tiff.SUFFIXES, parts=True),
    Format("NRRD", nrrd.read, (".nrrd", ".nhdr")),
    Format("MetaImage", metaimage.read, (".mha", ".mhd")),
    Format("HDF5", hdf5.read, (".h5", ".hdf5"), parts=True),
    Format("netCDF", netcdf.read, (".nc",)),
    Format("MINC", minc.read, (".mnc", ".mnc.gz")),
    Format("Zarr", zarr.read, (".zarr",), zarr.is_store, folders=True),
    Format("DICOM", dicom.read, (".dcm", ".ima"), dicom_files.holds_dicom, parts=True),
    Format("MRC", mrc.read, (".mrc", ".mrcs", ".map", ".mrc.gz", ".map.gz"), mrc.is_stamped),
    Format("folder of slices", slices.read, takes=Path.is_dir),
    # nibabel tells its own formats apart.
    Format("NIfTI, Analyze, MGH or AFNI", nifti.read, _BY_NIBABEL, Path.is_file),
)


def holds_image(path: Path) -> bool:
    """Tell by its name whether a file is meant for an image."""
    return path.name.lower().endswith((".gz", *(end for one in FORMATS for end in one.suffixes)))


def format_of(path: Path) -> Format:
    """path: a file or a folder that exists."""
    named = [one for one in FORMATS if path.name.lower().endswith(one.suffixes)]
    if named and (path.is_file() or named[0].folders):
        return named[0]
    return next(one for one in FORMATS if one.takes and one.takes(path))
