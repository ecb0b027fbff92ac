"""NRRD and MetaImage, through SimpleITK."""

from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from claire_py.geometry import Array
from claire_py.io.extras import optional
from claire_py.io.source import LPS, Source, from_array


def library(path: Path) -> ModuleType:
    sitk = optional("SimpleITK", path)
    sitk.ProcessObject.SetGlobalWarningDisplay(False)
    return sitk


def read(path: Path) -> Source:
    return from_image(path, library(path).ReadImage(str(path)))


def from_image(path: Path, image: Any, slice_step: Array | None = None) -> Source:
    dimension, components = image.GetDimension(), image.GetNumberOfComponentsPerPixel()
    n, affine = min(dimension, 3), np.eye(4)
    affine[:n, :n] = (np.reshape(image.GetDirection(), (dimension, -1)) * image.GetSpacing())[
        :n, :n
    ]
    affine[:n, 3] = image.GetOrigin()[:n]
    if slice_step is not None:
        affine[:3, 2] = slice_step
    array, axes = (
        library(path).GetArrayFromImage(image),
        "tzyx"[-dimension:] + "c" * (components > 1),
    )
    colour = components == 3 and array.dtype == np.uint8
    source = from_array(str(path), array, axes, LPS @ affine, colour=colour)
    is_field = components == dimension and array.dtype.kind == "f"
    return replace(source, vectors="LPS") if is_field else source
