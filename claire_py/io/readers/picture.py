"""PNG, JPEG, BMP and GIF, through Pillow, the way up that viewers show them."""

import importlib.util
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from claire_py.geometry import Array
from claire_py.io import limits
from claire_py.io.extras import optional
from claire_py.io.lattice import Lattice
from claire_py.io.source import Source

if TYPE_CHECKING:
    from PIL.Image import Image

SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".gif")
_GREY = ("L", "I", "I;16", "I;16B", "F", "1")
_ORIENTATION = 0x0112


def read(path: Path) -> Source:
    found = stated(path)
    pixels = np.asarray(found.array)
    if found.colour and (pixels == pixels[..., :1]).all():
        found = Lattice(pixels[..., 0], "yx", notes=found.notes)
    return found.source(path)


def stated(path: Path) -> Lattice:
    with warnings.catch_warnings(action="ignore"), _opened(path) as picture:
        shape, notes, palette = picture.size, [], None
        limits.require_length(path, shape, 1 / 8, limits.DEFLATE * path.stat().st_size)
        limits.require_memory(path, shape, 4)
        if picture.format != "MPO" and getattr(picture, "n_frames", 1) > 1:
            notes.append("is an animation; used its first picture")
        deep = _has_deep_colours(path)
        if deep and not importlib.util.find_spec("imagecodecs"):
            deep = False
            notes.append("has 16 bits, of which 8 were read; pip install 'claire-py[formats]'")
        picture.load()
        if deep:
            pixels = optional("imagecodecs", path).png_decode(path.read_bytes())
            pixels = pixels[..., :3] if pixels.shape[2] > 2 else pixels[..., 0]
        elif picture.mode == "P":
            pixels = np.asarray(picture)
            palette = np.array(picture.getpalette("RGB"), np.uint8).reshape(-1, 3)
            palette = np.pad(palette, ((0, 256 - len(palette)), (0, 0)))
        else:
            mode = "L" if picture.mode == "LA" else "RGB"
            pixels = np.asarray(picture if picture.mode in _GREY else picture.convert(mode))
        pixels = _upright(pixels, picture.getexif().get(_ORIENTATION, 1))
    colour = pixels.ndim == 3
    return Lattice(pixels, "yxc"[: pixels.ndim], colour=colour, palette=palette, notes=notes)


def _opened(path: Path) -> "Image":
    from PIL import Image

    # Pillow's own limit would refuse a scanned slide that fits in memory.
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        return Image.open(path)
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def _has_deep_colours(path: Path) -> bool:
    """Of a PNG with several samples of 16 bits, Pillow keeps only the upper bytes."""
    with path.open("rb") as file:
        start = file.read(26)
    return start.startswith(b"\x89PNG") and start[24] == 16 and start[25] != 0


def _upright(pixels: Array, orientation: object) -> Array:
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    down, across = (-1 if orientation in turns else 1 for turns in ((3, 4, 7, 8), (2, 3, 6, 7)))
    return pixels[::down, ::across]
