"""NIfTI headers for what we write, and for the images that Python callers get."""

from typing import Any, TypeAlias

import nibabel
import numpy as np
from numpy.typing import DTypeLike

from claire_py.geometry import Array, FileGrid, polar
from claire_py.io.source import ONE_VOLUME, Contents
from claire_py.io.units import MILLIMETRES

ImageOrArray: TypeAlias = Any
"""A nibabel image; or an array or another library's image, if the caller gave one."""

ALONG_LPS = "LPS"
"""The name that we give to the intent of a vector image, if its components follow those axes."""

_LONGEST_NIFTI1_AXIS = 32767


def is_sheared(grid: FileGrid) -> bool:
    """Tell whether a qform, which has only right angles, would be half a voxel off somewhere."""
    errors = (polar(grid.cosines)[0] - grid.cosines) * grid.spacing * np.subtract(grid.shape, 1)
    return bool(np.abs(errors).sum(1).max() > grid.grid.finest_spacing / 2)


def make_header(
    grid: FileGrid, dtype: DTypeLike, contents: Contents = ONE_VOLUME, pair: bool = False
) -> nibabel.Nifti1Header:
    shape, intent, time_step = grid.shape[: grid.ndim], contents.intent, contents.time_step
    if intent or min(contents.frames, contents.channels) > 1:
        shape = (*grid.shape, contents.frames, contents.channels)
    elif contents.volumes > 1:
        shape = (*grid.shape, contents.volumes)
    large = max(shape) > _LONGEST_NIFTI1_AXIS
    kinds = (
        (nibabel.Nifti1Pair, nibabel.Nifti2Pair)
        if pair
        else (nibabel.Nifti1Image, nibabel.Nifti2Image)
    )
    header = kinds[large].header_class()
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    affine = grid.affine.copy()
    affine[:3] /= MILLIMETRES[grid.unit]
    header.set_qform(affine, 0 if is_sheared(grid) else grid.form)
    header.set_sform(affine, grid.form)
    header.set_xyzt_units(grid.unit, time_step[1])
    header["pixdim"][4] = time_step[0]
    header["vox_offset"] = 0 if pair else header.single_vox_offset
    header.set_slope_inter(1, 0)
    if intent:
        sizes = (2 + (contents.channels > 3),) if contents.tensors else ()
        header.set_intent(intent, sizes, ALONG_LPS * (contents.vectors == "LPS"))
    return header


def packed_colours(parts: list[Array]) -> Array:
    """Return three or four channels as NIfTI's colour type."""
    colours = np.empty(parts[0].shape, [(name, np.uint8) for name in "RGBA"[: len(parts)]])
    for name, part in zip("RGBA", parts, strict=False):
        colours[name] = np.rint(part).clip(0, 255)
    return colours


def to_nibabel(volumes: list[Array], grid: FileGrid, contents: Contents) -> nibabel.Nifti1Image:
    """Return an image in memory, from whole volumes in the inner axis order."""
    header = make_header(grid, volumes[0].dtype, contents)
    data = np.stack([grid.to_file(volume) for volume in volumes], -1)
    data = data.reshape(header.get_data_shape(), order="F")
    kind = nibabel.Nifti2Image if isinstance(header, nibabel.Nifti2Header) else nibabel.Nifti1Image
    return kind(data, header.get_best_affine(), header)
