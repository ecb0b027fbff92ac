"""Opens whatever a user calls an image."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import nibabel
import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import Array, FileGrid
from claire_py.io import limits, parts
from claire_py.io.formats import format_of
from claire_py.io.readers.nifti import from_nibabel
from claire_py.io.source import NO_VOXEL_SIZE, Source, blaming, from_array
from claire_py.io.units import OTHER_UNIT
from claire_py.options import require
from claire_py.runtime.allowance import memory_per_rank
from claire_py.runtime.sameness import require_same, require_same_content
from claire_py.runtime.world import World

ImageLike: TypeAlias = str | os.PathLike[str] | nibabel.spatialimages.SpatialImage | Array
"""A path, a nibabel image, or an array indexed x, y, z with voxels of 1 mm."""

_LARGEST_VOXEL, _LONGEST_SIDE = 50, 3000  # Millimetres.


def open_image(
    image: ImageLike,
    world: World,
    role: str = "image",
    on: FileGrid | None = None,
    in_chunks: bool = False,
) -> Source:
    """Read the header alone, where the format allows. `on`: the grid that an array lies on.

    in_chunks: the caller can do without holding it whole.
    """
    memory, path, part = world.size * memory_per_rank(world), None, ""
    with world.together():
        if isinstance(image, str | os.PathLike):
            path, part = parts.split(Path(image))
            source = _open_file(path, part)
        elif isinstance(image, nibabel.spatialimages.SpatialImage):
            with blaming(name := image.get_filename() or f"the {role}"):
                source = from_nibabel(name, image)
        else:
            source = _from_array(image, f"the {role}", on)
        shape, array = source.file_grid.shape, isinstance(image, np.ndarray)
        if not array and (source.held or not in_chunks):
            limits.require_memory(source.name, shape, source.dtype.itemsize, memory)
    require_same(world, source.name, (shape, source.volumes, part))
    size = math.prod(shape) * source.volumes * source.dtype.itemsize
    require_same_content(world, source.name, path, size, source.digest)
    return _questioned(source if on is None or array else _adopting(source, on))


def _adopting(source: Source, on: FileGrid) -> Source:
    """A mask or a label map often keeps its image's voxels, and loses their size or its unit."""
    own, n = source.file_grid, 2 + (on.shape[2] > 1)
    steps = [grid.affine[:3, :n] for grid in (own, on)]
    sizes = np.linalg.norm(steps, axis=1)
    if own.shape != on.shape or not np.allclose(
        steps[0] / sizes[0], steps[1] / sizes[1], atol=1e-4
    ):
        return source
    unsized = NO_VOXEL_SIZE in source.assumptions and not np.allclose(*sizes)
    if not unsized and np.abs(np.log(sizes[0] / sizes[1])).max() < np.log(OTHER_UNIT):
        return source
    fault = "gives no voxel size" if unsized else f"has voxels of {sizes[0, 0]:g} mm"
    notes = [note for note in source.assumptions if note != NO_VOXEL_SIZE]
    notes.append(f"{fault}; taken to lie on its image's grid, with {sizes[1, 0]:g} mm")
    grid = replace(own, affine=on.affine)
    labels = source.labels and replace(source.labels, file_grid=grid, assumptions=notes)
    return replace(source, file_grid=grid, assumptions=notes, labels=labels)


def _from_array(image: Array, name: str, on: FileGrid | None) -> Source:
    if not isinstance(image, np.ndarray) or image.ndim not in (2, 3, 4):
        raise InputError(f"{name} is no image; give a path, a nibabel image, or a 2D or 3D array")
    if on is None:
        return from_array(name, image, "xyzt"[: image.ndim], np.eye(4))
    if image.shape[: on.ndim] != on.shape[: on.ndim]:
        raise InputError(
            f"{name} has shape {image.shape}; "
            f"give an array of shape {on.shape[: on.ndim]}, or an image"
        )
    return from_array(name, image, "xyz"[: on.ndim].ljust(image.ndim, "t"), on.affine)


def open_single(
    image: ImageLike, world: World, role: str, on: FileGrid | None = None, in_chunks: bool = False
) -> Source:
    source = open_image(image, world, role, on, in_chunks)
    if source.channels > 1 and not source.colour:
        raise InputError(f"{source.name} holds {source.channels} channels; give one as the {role}")
    return _one_frame(source)


def to_register(source: Source, channel: int | None) -> Source:
    """Return the one volume, or colour picture, by which an image is to be registered."""
    if channel is not None and source.channels == 1 < source.frames:
        # NIfTI has no other place for channels than where it has frames.
        source = replace(source, frames=1, channels=source.frames)
        source = source.noting(f"has frames and no channels; --channel picks frame {channel}")
    return _one_frame(one_channel(source, channel))


def one_channel(source: Source, channel: int | None) -> Source:
    """An image that has only one keeps it, whatever `channel` says."""
    require("channel", channel, -1, whole=True)
    if source.channels == 1 or (source.colour and channel is None):
        return source
    if channel is not None and channel < source.channels:
        return source.channel(int(channel))
    names = ", ".join(f"{i} {name!r}" for i, name in enumerate(source.channel_names))
    raise InputError(
        f"{source.name} holds {source.channels} channels{f' ({names})' * bool(names)}; "
        f"choose one with --channel, from 0 to {source.channels - 1}"
    )


def require_choice(channel: int | None, counts: Sequence[int]) -> None:
    """counts: of the channels in the images that `channel` is meant for."""
    if channel and set(counts) == {1}:
        raise InputError(f"--channel cannot be {channel}, as there is only one; drop the option")


def _one_frame(source: Source) -> Source:
    if source.frames > 1:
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


def _open_file(path: Path, part: str) -> Source:
    with blaming(path):
        form = format_of(path)
        if part and not form.parts:
            raise InputError(f"{path} holds one image; drop #{part}")
        return replace(form.read(path, part) if part else form.read(path), format=form.title)


def _questioned(source: Source) -> Source:
    """Note a voxel size that no scanner has, as when micrometres are taken for millimetres."""
    grid = source.file_grid.grid
    vast = grid.finest_spacing > 1 and grid.longest_side > _LONGEST_SIDE
    if source.intent or not (vast or grid.finest_spacing >= _LARGEST_VOXEL):
        return source
    return source.noting(
        f"has voxels of {grid.finest_spacing:g} mm, and so is {grid.longest_side / 1000:.3g} m "
        "long; check the voxel size and the unit in its header"
    )
