"""Slides small blocks over an image."""

import numpy as np

from claire_py.geometry import Array, Shape
from claire_py.kernels.blocks import FLAT, Channels, require_room
from claire_py.kernels.cuda.gpu import current
from claire_py.kernels.cuda.launching import Kernel

_SLIDE, _CORRELATE = Kernel("blocks", "slide_blocks"), Kernel("blocks", "correlate_blocks")
_RUN = 4


def _runs(count: int, window: Shape) -> int:
    return int(count * window[0] * window[1] * -(-window[2] // _RUN))


def cross_correlations(blocks: Array, image: Array, origins: Array, window: Shape) -> Array:
    require_room(blocks, image, origins, window)
    gpu, runs = current(), _runs(len(blocks), window)
    out, corners = (
        gpu.empty((len(blocks), *window), np.float32),
        gpu.table(origins.astype(np.int32)),
    )
    _SLIDE.along(runs, runs, gpu.put(blocks), blocks.shape[2:], image, corners, window, out)
    return out


def correlations(blocks: Channels, image: Channels, origins: Array, window: Shape) -> Channels:
    require_room(blocks[0], image[0], origins, window)
    gpu, runs, support = current(), _runs(len(origins), window), blocks[2]
    out, sides = gpu.empty((3, len(origins), *window), np.float32), support.shape[2:]
    places = gpu.table(origins.astype(np.int32)), window
    for part in range(2):
        _CORRELATE.along(
            runs, runs, blocks[part], support, sides, image[part], *places, FLAT, out[part]
        )
    _SLIDE.along(runs, runs, support, sides, image[2], *places, out[2])
    edges, shade, cover = gpu.get(out)
    return edges, shade, cover
