"""Opens whatever a user calls an image."""

import math
import numbers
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
from claire_py.io.stated import AS_IT_IS, Stated, array_axes
from claire_py.io.toolkits import ToolkitImage, from_toolkit, toolkit_of
from claire_py.io.units import OTHER_UNIT
from claire_py.options import flag
from claire_py.runtime.allowance import memory_per_rank
from claire_py.runtime.sameness import require_same, require_same_content
from claire_py.runtime.world import World

ImageLike: TypeAlias = (
    str | os.PathLike[str] | nibabel.spatialimages.SpatialImage | Array | ToolkitImage
)
"""A path; an image of nibabel, ANTsPy or SimpleITK; or an array indexed x, y, z, in 1 mm voxels."""

ChannelChoice: TypeAlias = int | str | None

_COLOURS = ("red", "green", "blue", "alpha")
_LARGEST_VOXEL, _LONGEST_SIDE = 50, 3000  # Millimetres.


def open_image(
    image: ImageLike,
    world: World,
    role: str = "image",
    on: FileGrid | None = None,
    in_chunks: bool = False,
    stated: Stated = AS_IT_IS,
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
        elif toolkit_of(image):
            source = from_toolkit(f"the {role}", image)
        else:
            source = _from_array(image, f"the {role}", on, stated)
        array = isinstance(image, np.ndarray)
        source = stated.applied(source, None if array else on)
        shape = source.file_grid.shape
        if not array and (source.held or not in_chunks):
            limits.require_memory(source.name, shape, source.dtype.itemsize, memory)
    require_same(world, source.name, (shape, source.volumes, part))
    size = math.prod(shape) * source.volumes * source.dtype.itemsize
    require_same_content(world, source.name, path, size, source.digest)
    return _questioned(source if on is None or array or stated.spacing else _adopting(source, on))


def _adopting(source: Source, on: FileGrid) -> Source:
    """A mask or a label map often keeps its image's voxels, and loses their size or its unit."""
    own, n = source.file_grid, 2 + (on.shape[2] > 1)
    steps = [grid.affine[:3, :n] for grid in (own, on)]
    sizes = np.linalg.norm(steps, axis=1)
    if own.shape != on.shape or not np.allclose(
        steps[0] / sizes[0], steps[1] / sizes[1], atol=1e-4
    ):
        return source
    unsized = source.unsized and not np.allclose(*sizes)
    if not unsized and np.abs(np.log(sizes[0] / sizes[1])).max() < np.log(OTHER_UNIT):
        return source
    fault = "gives no voxel size" if unsized else f"has voxels of {sizes[0, 0]:g} mm"
    notes = [note for note in source.assumptions if note != NO_VOXEL_SIZE]
    notes.append(f"{fault}; taken to lie on its image's grid, with {sizes[1, 0]:g} mm")
    grid = replace(own, affine=on.affine)
    labels = source.labels and replace(source.labels, file_grid=grid, assumptions=notes)
    return replace(source, file_grid=grid, assumptions=notes, labels=labels)


def _from_array(image: object, name: str, on: FileGrid | None, stated: Stated) -> Source:
    if not isinstance(image, np.ndarray) or not 2 <= image.ndim <= max(4, len(stated.axes)):
        raise InputError(
            f"{name} is no image; give a path, a 2D or 3D array, "
            "or an image of nibabel, ANTsPy or SimpleITK"
        )
    if on is None:
        return replace(from_array(name, image, "xyztc"[: image.ndim], np.eye(4)), oriented=False)
    known = stated.axes or array_axes(on)
    spatial = "".join(axis for axis in known if axis in "xyz")
    axes = known if len(known) == image.ndim else spatial.ljust(image.ndim, "t")
    lengths, wanted = (
        dict(zip(*one, strict=False)) for one in ((axes, image.shape), ("xyz", on.shape))
    )
    fits = stated.spacing or all(lengths.get(axis, 1) == n for axis, n in wanted.items())
    if len(axes) != image.ndim or not fits:
        raise InputError(
            f"{name} has shape {image.shape}; "
            f"give an array of shape {tuple(map(wanted.get, spatial))}, or an image"
        )
    return from_array(name, image, axes, on.affine)


def open_single(
    image: ImageLike, world: World, role: str, on: FileGrid | None = None, in_chunks: bool = False
) -> Source:
    source = open_image(image, world, role, on, in_chunks)
    if source.channels > 1 and not source.colour:
        raise InputError(f"{source.name} holds {source.channels} channels; give one as the {role}")
    return _one_frame(source)


def to_register(source: Source, channel: ChannelChoice, option: str = "channel") -> Source:
    """Return the one volume, or colour picture, by which an image is to be registered."""
    if channel is not None and source.channels == 1 < source.frames:
        # NIfTI has no other place for channels than where it has frames.
        source = replace(source, frames=1, channels=source.frames)
        source = source.noting(f"has frames and no channels; {flag(option)} picks frame {channel}")
    return _one_frame(one_channel(source, channel, option))


def _number_of(source: Source, channel: int | str) -> int | None:
    """Digits are a name only where they can be no number, as with a wavelength."""
    word = str(channel).strip().casefold()
    if word.isdecimal() and len(word) < 10 and int(word) < source.channels:
        return int(word)
    names = source.channel_names or _COLOURS[: source.channels] * source.colour
    found = [i for i, name in enumerate(names) if name.strip().casefold() == word]
    return found[0] if len(found) == 1 and isinstance(channel, str) else None


def one_channel(source: Source, channel: ChannelChoice, option: str = "channel") -> Source:
    """An image that has only one keeps it, whatever --channel says of all images."""
    whole = isinstance(channel, numbers.Integral) and int(channel) >= 0
    if not (channel is None or whole or (isinstance(channel, str) and channel.strip())):
        raise InputError(f"{flag(option)} cannot be {channel!r}; give a name, or a number from 0")
    if channel is None and (source.channels == 1 or source.colour):
        return source
    number = None if channel is None else _number_of(source, channel)
    if source.channels == 1:
        require_choice(None if option == "channel" else channel, [source], option)
        return source
    if number is not None:
        return source.channel(number)
    names = ", ".join(f"{i} {name!r}" for i, name in enumerate(source.channel_names))
    raise InputError(
        f"{source.name} holds {source.channels} channels{f' ({names})' * bool(names)}; "
        f"choose one with {flag(option)}, from 0 to {source.channels - 1}"
    )


def require_choice(
    channel: ChannelChoice, sources: Sequence[Source], option: str = "channel"
) -> None:
    """sources: the images that `channel` is meant for."""
    if (
        channel is not None
        and {source.volumes for source in sources} == {1}
        and all(_number_of(source, channel) is None for source in sources)
    ):
        raise InputError(
            f"{flag(option)} cannot be {channel}, as there is only one; drop the option"
        )


def _one_frame(source: Source) -> Source:
    if source.frames > 1:
        raise InputError(
            f"{source.name} holds {source.frames} volumes; register one of them and use `apply` on "
            "the series, or use `motion`"
        )
    return source


def as_pictures(
    images: Sequence[ImageLike], sources: Sequence[Source], named: Sequence[bool]
) -> list[Source]:
    """An array (x, y, 3) or (x, y, 4) may hold colours or slices: say which it is taken for.

    It is a picture if it holds bytes, as pictures do, or is paired with a 2D image.
    named: for each, whether its user has named its axes, which leaves no doubt.
    """
    doubtful = {
        i: image
        for i, image in enumerate(images)
        if isinstance(image, np.ndarray)
        and image.ndim == 3
        and image.shape[2] in (3, 4)
        and min(image.shape[:2]) > 4
        and not named[i]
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
            affine = sources[i].file_grid.affine
            picture = from_array(name, image, "xyc", affine, colour=True, assumptions=[note])
            chosen[i] = replace(picture, oriented=sources[i].oriented)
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
