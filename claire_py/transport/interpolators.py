"""The ways in which users may have an image read between its voxels."""

import functools
from collections.abc import Callable

import numpy as np

from claire_py.geometry import Array
from claire_py.kernels.arrays import copied, keep_finite
from claire_py.kernels.tabulated import interpolate_by, vote
from claire_py.parallel.halo import Halo
from claire_py.parallel.scatter import at_owners
from claire_py.parallel.volume import Volume
from claire_py.spectral.taps import PREFILTER_REACH, cubic_bspline, spline_prefilter
from claire_py.transport.mapping import Reader, reader_of, resample_by

KEEP_VALUES = ("nearest", "vote")
REACH = {"nearest": 1, "linear": 1, "vote": 1, "sinc": 5, "cubic": 2 + PREFILTER_REACH}
"""How many voxels from a point's cell its value depends on."""

_FRACTIONS = 4096
_SINC_RADIUS, _KAISER = REACH["sinc"], 7.5


def _windowed_sinc(x: Array) -> Array:
    return np.sinc(x) * np.i0(_KAISER * np.sqrt((1 - (x / _SINC_RADIUS) ** 2).clip(0)))


_KERNELS = {"cubic": (cubic_bspline, 2), "sinc": (_windowed_sinc, _SINC_RADIUS)}


def interpolated(image: Volume, warp: Volume, how: str, periodic: bool = False) -> Volume:
    """Return the image at x + warp(x), and 0 beyond it. how: a choice of --interpolation."""
    wraps = periodic and how == "linear"
    return resample_by(reader_for(image, how, wraps), image.grid, warp, None if wraps else 0.0)


def reader_for(image: Volume, how: str, periodic: bool = False) -> Reader:
    if how in ("nearest", "linear"):
        return reader_of(image, int(how == "linear"), periodic)
    if how == "vote":
        return _near_each_point(image, 1, vote)
    image = image.holding(copied(image.block, np.float32))
    keep_finite(image.block)
    weight, radius = _KERNELS[how]
    if how == "cubic":
        image = image.filtered([spline_prefilter(n) for n in image.grid.shape])
    table = weight(np.linspace(0, 1, _FRACTIONS + 1)[:, None] - np.arange(1 - radius, 1 + radius))
    table /= table.sum(1, keepdims=True)
    return _near_each_point(image, radius, functools.partial(interpolate_by, table))


def _near_each_point(image: Volume, radius: int, read: Callable[[Array, Array], Array]) -> Reader:
    """read(block, positions) may look as far as `radius` from each position."""
    halo = Halo(image.layout, periodic=False, width=radius, mirrored=True)
    padded, last = halo.pad(image.block)[0], image.backend.put(np.c_[list(image.grid.shape)] - 1)
    shift = image.backend.put(np.c_[np.subtract(halo.margins, image.layout.origin)])

    def fill(indices: Array, out: Array) -> None:
        positions = np.nan_to_num(indices.reshape(3, -1)).clip(0, last)
        values = at_owners(image.layout, positions, lambda mine: read(padded, mine + shift))
        out[...] = values.reshape(out.shape)

    return Reader(fill, padded.dtype)
