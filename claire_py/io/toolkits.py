"""Images of ANTsPy and SimpleITK. Neither is imported here: who has such an image has done that."""

import sys
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np

from claire_py.geometry import Array, FileGrid
from claire_py.io.readers.metaimage import affine_from_itk, as_itk_sees
from claire_py.io.source import LPS, Contents, Source, from_array

ToolkitImage: TypeAlias = Any
Toolkit = Literal["ants", "SimpleITK"]

_CLASSES: dict[Toolkit, str] = {"ants": "ANTsImage", "SimpleITK": "Image"}
_ANTS_TYPES = np.uint8, np.uint32, np.float32, np.float64


def toolkit_of(image: object) -> Toolkit | None:
    for toolkit, name in _CLASSES.items():
        for kind in type(image).__mro__:
            if kind.__name__ == name and kind.__module__.partition(".")[0] == toolkit:
                return toolkit
    return None


def from_toolkit(name: str, image: ToolkitImage) -> Source:
    if toolkit_of(image) == "ants":
        spacing, origin, direction = image.spacing, image.origin, image.direction
        array, axes = image.numpy(), "xyzt"[: len(spacing)]
    else:
        spacing, origin, direction = image.GetSpacing(), image.GetOrigin(), image.GetDirection()
        array, axes = sys.modules["SimpleITK"].GetArrayFromImage(image), "ttzyx"[-len(spacing) :]
    affine = affine_from_itk(spacing, origin, direction)
    source = from_array(name, array, axes.ljust(array.ndim, "c"), affine)
    if len(spacing) > 3:
        source = replace(source, time_step=(float(spacing[3]), "unknown"))
    source = replace(source, format=toolkit_of(image) or "", unit="mm", oriented=len(spacing) > 2)
    return as_itk_sees(source)


def to_toolkit(
    toolkit: Toolkit, volumes: list[Array], grid: FileGrid, contents: Contents
) -> ToolkitImage:
    """volumes: whole, in the inner order of axes."""
    flat = grid.axial_plane and (grid.ndim == 2 or contents.channels == 2)
    n = 4 if contents.frames > 1 else 3 - flat
    placed, steps, origin = LPS @ grid.affine, np.eye(n), np.zeros(n)
    steps[:3, :3], origin[:3] = placed[: min(n, 3), : min(n, 3)], placed[: min(n, 3), 3]
    steps[3:, 3:] = contents.time_step[0] or 1
    spacing, several = np.linalg.norm(steps, axis=0), contents.channels > 1
    shape = (*grid.shape, contents.frames)[:n] + (contents.channels,) * several
    data = np.stack([grid.to_file(volume) for volume in volumes], -1).reshape(shape, order="F")
    if contents.colour and contents.dtype == np.uint8:
        data = np.rint(np.nan_to_num(data)).clip(0, 255).astype(np.uint8)
    library = sys.modules[toolkit]
    if toolkit == "ants":
        data = data.astype(next((t for t in _ANTS_TYPES if np.can_cast(data.dtype, t)), float))
        placing = tuple(origin.tolist()), tuple(spacing.tolist()), steps / spacing
        return library.from_numpy(data, *placing, has_components=several)
    data = data.transpose([*range(n)[::-1], n][: data.ndim])
    image = library.GetImageFromArray(np.ascontiguousarray(data), isVector=several)
    image.SetSpacing(spacing.tolist())
    image.SetOrigin(origin.tolist())
    image.SetDirection((steps / spacing).ravel().tolist())
    return image
