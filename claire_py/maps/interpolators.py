"""The ways in which users may have an image read between its voxels."""

import functools
from collections.abc import Callable

import numpy as np

from claire_py.fields.filters import PREFILTER_REACH, cubic_bspline, spline_prefilter
from claire_py.fields.halo import Halo
from claire_py.fields.scatter import at_owners
from claire_py.fields.volume import Volume
from claire_py.geometry import Array
from claire_py.kernels.arrays import copied, keep_finite
from claire_py.kernels.tabulated import interpolate_by, vote
from claire_py.maps.mapping import Reader, reader_of, resample_by

KEEP_VALUES = ("nearest", "vote")
_REACH = {"sinc": 5, "cubic": 2 + PREFILTER_REACH}
_ORDERS = {"nearest": 0, "linear": 1, "lagrange": 3}
_POINTS_AT_ONCE = 1 << 18

_FRACTIONS = 4096
_SINC_RADIUS, _KAISER = _REACH["sinc"], 7.5


def _windowed_sinc(x: Array) -> Array:
    return np.sinc(x) * np.i0(_KAISER * np.sqrt((1 - (x / _SINC_RADIUS) ** 2).clip(0)))


_KERNELS = {"cubic": (cubic_bspline, 2), "sinc": (_windowed_sinc, _SINC_RADIUS)}


def reach_of(how: str, footprint: Array) -> int:
    """Return how many voxels from a point's cell its value depends on."""
    around = np.ceil(np.abs(footprint).sum(1).max() / 2) if how == "area" else 0
    return _REACH.get(how, 1) + int(around)


def interpolated(
    image: Volume,
    warp: Volume,
    how: str,
    fill: float,
    periodic: bool = False,
    footprint: Array | None = None,
) -> Volume:
    """Return the image at x + warp(x), and `fill` beyond it. how: a choice of --interpolation."""
    wraps = periodic and how == "linear"
    reader = reader_for(image, how, footprint, wraps)
    return resample_by(reader, image.grid, warp, None if wraps else fill)


def reader_for(
    image: Volume, how: str, footprint: Array | None = None, periodic: bool = False
) -> Reader:
    """A voxel that is NaN does not count, and a point that lies mostly among such is NaN.

    footprint: for "area", the edges of an output voxel as columns, in the image's voxels.
    """
    plain = _plain_reader(image, how, footprint, periodic)
    if how in KEEP_VALUES or image.local.dtype.kind != "f":
        return plain
    if image.world.min(bool((finite := np.isfinite(image.local)).all())):
        return plain
    known = image.holding(finite.astype(np.float32))
    weigh = _plain_reader(known, how, footprint, periodic)
    cover = reader_of(known, 1) if how not in ("linear", "area") else weigh  # They overshoot.

    def fill(indices: Array, out: Array) -> None:
        plain.fill(indices, out)
        weigh.fill(indices, weights := np.empty_like(out))
        out /= np.maximum(weights, 0.1)
        if cover is not weigh:
            cover.fill(indices, weights)
        out[weights < 0.5] = np.nan

    return plain._replace(fill=fill)


def _over_area(image: Volume, footprint: Array) -> Reader:
    """Average points that fill the footprint, no further apart than the image's voxels are."""
    counts = np.ceil(np.abs(footprint).max(0) - 1e-3).clip(1).astype(int)
    shares = (np.indices(counts).reshape(3, -1) + 0.5) / counts[:, None] - 0.5
    offsets, linear = (footprint @ shares).astype(np.float32), reader_of(image, 1)

    def fill(indices: Array, out: Array) -> None:
        step = max(1, _POINTS_AT_ONCE // int(image.world.max(out.size) or 1))
        centres = indices.reshape(3, 1, 1, -1)
        total, count = np.zeros(out.size), np.zeros(out.size)
        for first in range(0, offsets.shape[1], step):
            points = centres + offsets[:, None, first : first + step, None]
            linear.fill(points, values := np.empty(points.shape[1:], linear.dtype))
            inside = image.grid.contains(points)
            total += (values * inside).sum((0, 1), np.float64)
            count += inside.sum((0, 1))
        out[...] = (total / count.clip(1)).reshape(out.shape)

    return linear._replace(fill=fill)


def _plain_reader(image: Volume, how: str, footprint: Array | None, periodic: bool) -> Reader:
    """Those that blend read NaN as 0."""
    if how in _ORDERS:
        return reader_of(image, _ORDERS[how], periodic)
    if how == "vote":
        return _near_each_point(image, 1, vote)
    if how == "area":
        assert footprint is not None
        return _over_area(image, footprint)
    image = image.holding(copied(image.local, np.float32))
    keep_finite(image.local)
    weight, radius = _KERNELS[how]
    if how == "cubic":
        image = image.filtered([spline_prefilter(n) for n in image.grid.shape])
    table = weight(np.linspace(0, 1, _FRACTIONS + 1)[:, None] - np.arange(1 - radius, 1 + radius))
    table /= table.sum(1, keepdims=True)
    return _near_each_point(image, radius, functools.partial(interpolate_by, table))


def _near_each_point(image: Volume, radius: int, read: Callable[[Array, Array], Array]) -> Reader:
    """read(pencil, positions) may look as far as `radius` from each position."""
    halo = Halo(image.layout, periodic=False, width=radius, mirrored=True)
    padded, last = halo.pad(image.local)[0], image.backend.put(np.c_[list(image.grid.shape)] - 1)
    shift = image.backend.put(np.c_[np.subtract(halo.margins, image.layout.origin)])

    def fill(indices: Array, out: Array) -> None:
        positions = np.nan_to_num(indices.reshape(3, -1)).clip(0, last)
        values = at_owners(image.layout, positions, lambda mine: read(padded, mine + shift))
        out[...] = values.reshape(out.shape)

    return Reader(fill, padded.dtype)
