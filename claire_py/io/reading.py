"""Opens whatever a user calls an image."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import nibabel
import numpy as np

from claire_py.errors import ClaireError, InputError
from claire_py.geometry import Array, FileGrid
from claire_py.io.formats import format_of
from claire_py.io.readers.nifti import from_nibabel
from claire_py.io.source import Source, from_array, unreadable
from claire_py.parallel.world import World

ImageLike: TypeAlias = str | os.PathLike[str] | nibabel.spatialimages.SpatialImage | Array
"""A path, a nibabel image, or an array indexed x, y, z with voxels of 1 mm."""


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


def open_single(image: ImageLike, world: World, role: str, on: FileGrid | None = None) -> Source:
    source = open_image(image, world, role, on)
    if source.frames > 1 and not source.colour:
        raise InputError(
            f"{source.name} holds {source.frames} volumes; register one of them and use `apply` on "
            "the series, or use `motion`"
        )
    return source


def as_pictures(images: Sequence[ImageLike], sources: Sequence[Source]) -> list[Source]:
    """An array (x, y, 3) or (x, y, 4) may hold colours or slices: say which it is taken for.

    It is a picture if it holds bytes, as pictures do, or is paired with a 2D image.
    """
    doubtful = {
        i: image
        for i, image in enumerate(images)
        if isinstance(image, np.ndarray)
        and image.ndim == 3
        and image.shape[2] in (3, 4)
        and min(image.shape[:2]) > 4
    }
    both = len(doubtful) == len(images)
    planar = [source.file_grid.grid.planar for source in sources]
    colour = any(planar) or (both and all(image.dtype == np.uint8 for image in doubtful.values()))
    chosen = list(sources)
    for i, image in doubtful.items():
        name = sources[i].name
        if colour:
            note = f"has the shape {image.shape} and is taken for a colour picture"
            note += "" if any(planar) else "; give floats if it holds slices"
            chosen[i] = from_array(name, image, "xyc", np.eye(4), colour=True, assumptions=[note])
        elif both:
            note = f"has the shape {image.shape} and is taken for slices; give uint8 for colours"
            chosen[i] = replace(sources[i], assumptions=[note])
    return chosen


def _open_file(path: Path) -> Source:
    if not path.exists():
        raise InputError(f"{path} does not exist; check the path")
    if not os.access(path, os.R_OK) or not (path.is_file() or path.is_dir()):
        raise InputError(f"{path} cannot be read; give a regular file that you may read")
    try:
        return format_of(path).read(path)
    except ClaireError:
        raise
    except Exception as error:  # Each library has its own kinds for a damaged file.
        raise unreadable(str(path), error) from error
