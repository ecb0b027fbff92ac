"""The formats that one rank writes whole, through their libraries."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import nibabel
import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import Array, FileGrid
from claire_py.io.extras import optional
from claire_py.io.ome_tiff import TIFF, TIFF_TYPES, is_tiled, tiff_axes, write_planes, write_tiles
from claire_py.io.source import LPS, Contents

PICTURES, ITK = (".png", ".jpg", ".jpeg"), (".nrrd", ".mha")


class Gathered(NamedTuple):
    """voxels: indexed channel, frame, z, y, x."""

    target: Path
    voxels: Array
    grid: FileGrid
    contents: Contents
    labels: bool

    def unfit(self) -> InputError:
        shape = (*self.grid.shape, self.contents.volumes)
        return InputError(
            f"{self.target} cannot hold {self.voxels.dtype} voxels of shape {shape}; use .nii.gz"
        )

    @property
    def values(self) -> Array:
        """Colours that came as whole numbers go out as such."""
        return (
            self.rounded()
            if self.contents.colour and self.contents.dtype.char in "BH"
            else self.voxels
        )

    def held_as(self, *kinds: type) -> Array:
        """Return the voxels in their own type if it is among these, or else in one as exact."""
        voxels = self.values
        if voxels.dtype in kinds:
            return voxels
        for kind in kinds:
            held: Array = voxels.astype(kind)
            if np.array_equal(held, voxels, equal_nan=True):
                return held
        raise self.unfit()

    def rounded(self) -> Array:
        """Return the voxels in 8 or 16 bits; in 16 if that is how they came."""
        voxels = np.nan_to_num(self.voxels)
        deep = voxels.max() > 255 or self.contents.dtype.char == "H"
        return np.rint(voxels).clip(0).astype(np.uint16 if deep else np.uint8)

    def itk_affine(self) -> tuple[Array, Array]:
        """Return the steps and the origin in LPS, in as many dimensions as ITK gives the image."""
        n, affine = 2 if self.grid.axial_plane else 3, LPS @ self.grid.affine
        return affine[:n, :n], affine[:n, 3]


def _picture(path: Path, image: Gathered) -> None:
    from PIL import Image

    png = image.target.suffix.lower() == ".png"
    contents = image.contents
    voxels = np.nan_to_num(image.voxels)
    single = voxels.shape[1:3] == (1, 1) and (contents.colour or contents.channels == 1)
    if not single or voxels.min() < -0.5 or voxels.max() > (65535 if png else 255):
        raise image.unfit()
    pixels = np.moveaxis(image.rounded()[: 4 if png else 3, 0, 0], 0, -1)
    if contents.colour and png and pixels.itemsize == 2:
        path.write_bytes(optional("imagecodecs", image.target).png_encode(pixels.copy()))
        return
    pixels = pixels if png else pixels.astype(np.uint8)
    picture = Image.fromarray(pixels if contents.colour else pixels[..., 0])
    if png and contents.palette is not None:
        picture.putpalette(contents.palette.tobytes())
    picture.save(path, quality=95)


def _tiff(path: Path, image: Gathered) -> None:
    order = ["CTZYX".index(axis) for axis in tiff_axes(image.contents)]
    voxels, grid, contents = image.held_as(*TIFF_TYPES).transpose(order), image.grid, image.contents
    if is_tiled(grid, contents):
        write_tiles(path, voxels, grid, contents, image.labels, np.empty)
    else:
        write_planes(path, voxels, grid, contents)


def _mgz(path: Path, image: Gathered) -> None:
    voxels = image.held_as(np.int32, np.float32, np.int16, np.uint16, np.uint8)
    voxels = voxels.reshape(-1, *voxels.shape[2:]).T
    data = voxels[..., 0] if image.contents.volumes == 1 else voxels
    nibabel.MGHImage(data, image.grid.affine).to_filename(path)


def _nrrd(path: Path, image: Gathered) -> None:
    contents, (steps, origin) = image.contents, image.itk_affine()
    voxels, n = image.values, len(origin)
    kind = "vector" if contents.vectors else "list"
    kind = "RGBA"[: contents.channels] + "-color" if contents.colour else kind
    # From the fastest axis to the slowest: its size, kind, label and direction.
    nowhere = np.full(n, np.nan)
    axes = [
        *[(contents.channels, kind, "c", nowhere)] * (contents.channels > 1),
        *((image.grid.shape[i], "domain", "xyz"[i], steps[:, i]) for i in range(n)),
        *[(contents.frames, "list", "t", nowhere)] * (contents.frames > 1),
    ]
    shape, kinds, labels, directions = zip(*axes, strict=True)
    header: dict[str, object] = (
        {"space": "left-posterior-superior"} if n == 3 else {"space dimension": 2}
    )
    header |= {"kinds": list(kinds), "labels": list(labels), "space origin": origin}
    header |= {"space directions": np.array(directions)}
    data = np.moveaxis(voxels, 0, -1).T.reshape(shape)
    optional("nrrd", image.target).write(str(path), data, header, compression_level=1)


def _metaimage(path: Path, image: Gathered) -> None:
    if image.contents.frames > 1:
        raise image.unfit()
    sitk, (steps, origin) = optional("SimpleITK", image.target), image.itk_affine()
    voxels = image.values
    shape, several = image.grid.shape[: len(origin)][::-1], image.contents.channels > 1
    data = np.moveaxis(voxels, 0, -1).reshape(shape + (-1,) * several)
    written, spacing = sitk.GetImageFromArray(data, isVector=several), np.linalg.norm(steps, axis=0)
    written.SetSpacing(spacing.tolist())
    written.SetOrigin(origin.tolist())
    written.SetDirection((steps / spacing).ravel().tolist())
    try:
        sitk.WriteImage(written, str(path), True)
    except RuntimeError as error:
        raise OSError(str(error).strip().splitlines()[-1]) from error


WRITERS: dict[str, Callable[[Path, Gathered], None]] = {
    ".mgz": _mgz,
    **dict.fromkeys(TIFF, _tiff),
    ".nrrd": _nrrd,
    ".mha": _metaimage,
    **dict.fromkeys(PICTURES, _picture),
}
