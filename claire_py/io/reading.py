"""Opens whatever a user calls an image."""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from claire_py.errors import ClaireError, InputError
from claire_py.geometry import FileGrid
from claire_py.io import formats
from claire_py.io.nifti import from_nibabel
from claire_py.io.source import Source, from_array, unreadable
from claire_py.parallel.world import World

ImageLike = Any
"""A path, a nibabel image, or an array indexed x, y, z with voxels of 1 mm."""

_READERS = {
    (".png", ".jpg", ".jpeg", ".bmp"): formats.read_picture,
    (".tif", ".tiff"): formats.read_tiff,
    (".nrrd", ".nhdr", ".mha", ".mhd", ".dcm"): formats.read_itk,
    (".h5", ".hdf5"): formats.read_hdf5,
    (".zarr",): formats.read_zarr,
    (".nc",): formats.read_netcdf,
}


def open_image(
    image: ImageLike, world: World, role: str = "image", on: FileGrid | None = None
) -> Source:
    """Read the header alone, where the format allows. An array lies `on` the grid, if given."""
    with world.together():
        if isinstance(image, str | os.PathLike):
            return _open_file(Path(image))
        if isinstance(image, nibabel.spatialimages.SpatialImage):
            return from_nibabel(image.get_filename() or f"the {role}", image)
        if not isinstance(image, np.ndarray) or image.ndim not in (2, 3, 4):
            raise InputError(
                f"the {role} is no image; give a path, a nibabel image, or a 2D or 3D array"
            )
        if on is not None:
            if image.shape[: on.ndim] != on.shape[: on.ndim]:
                raise InputError(
                    f"the {role} has shape {image.shape}; "
                    f"give an array of shape {on.shape[: on.ndim]}, or an image"
                )
            return from_array(
                f"the {role}", image, "xyz"[: on.ndim] + "tu"[: image.ndim - on.ndim], on.affine
            )
        return from_array(f"the {role}", image, "xyzt"[: image.ndim], np.eye(4))


def as_pictures(images: Sequence[ImageLike], sources: Sequence[Source]) -> list[Source]:
    """An array (x, y, 3) or (x, y, 4) may hold colours or slices: say which it is taken for.

    It is a picture if it holds bytes, as pictures do, or is paired with a 2D image.
    """
    doubtful = [
        isinstance(image, np.ndarray)
        and image.ndim == 3
        and image.shape[2] in (3, 4)
        and min(image.shape[:2]) > 4
        for image in images
    ]
    planar = [source.file_grid.grid.planar for source in sources]
    colour = any(planar) or (all(doubtful) and all(image.dtype == np.uint8 for image in images))
    chosen = list(sources)
    for i in np.flatnonzero(doubtful):
        image, name = images[i], sources[i].name
        if colour:
            note = f"has the shape {image.shape} and is taken for a colour picture"
            note += "" if any(planar) else "; give floats if it holds slices"
            chosen[i] = from_array(name, image, "xyc", np.eye(4), colour=True, assumptions=[note])
        elif all(doubtful):
            note = f"has the shape {image.shape} and is taken for slices; give uint8 for colours"
            chosen[i] = replace(sources[i], assumptions=[note])
    return chosen


def _open_file(path: Path) -> Source:
    if not path.exists():
        raise InputError(f"{path} does not exist; check the path")
    if not os.access(path, os.R_OK) or not (path.is_file() or path.is_dir()):
        raise InputError(f"{path} cannot be read; give a regular file that you may read")
    logger = logging.getLogger("nibabel.global")  # It prints each repair that it makes to a header.
    was_disabled, logger.disabled = logger.disabled, True
    try:
        for suffixes, reader in _READERS.items():
            if path.suffix.lower() in suffixes:
                return reader(path)
        if path.is_dir():
            is_zarr = any((path / name).exists() for name in (".zattrs", ".zarray", "zarr.json"))
            return formats.read_zarr(path) if is_zarr else formats.read_itk(path)
        return from_nibabel(str(path), nibabel.load(path))
    except ClaireError:
        raise
    except Exception as error:  # Each library has its own kinds for a damaged file.
        raise unreadable(str(path), error) from error
    finally:
        logger.disabled = was_disabled
