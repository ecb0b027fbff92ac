"""PNG, JPEG and BMP, through Pillow."""

from pathlib import Path

import numpy as np

from claire_py.io.source import Source, on_lattice


def read(path: Path) -> Source:
    from PIL import Image

    with Image.open(path) as picture:
        if picture.mode not in ("L", "I", "I;16", "I;16B", "F", "1"):
            pixels = np.asarray(picture.convert("RGB"))
            if (pixels != pixels[..., :1]).any():
                return on_lattice(path, pixels, "yxc", colour=True)
            return on_lattice(path, pixels[..., 0], "yx")
        return on_lattice(path, np.asarray(picture), "yx")
