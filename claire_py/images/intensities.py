"""Puts an image's intensities on a common scale, and finds the voxels that hold no measurement."""

import math
from typing import NamedTuple

import numpy as np

from claire_py.errors import InputError
from claire_py.fields.filters import convolution
from claire_py.fields.volume import Volume
from claire_py.geometry import Array
from claire_py.images.background import padding_gap
from claire_py.kernels import threads

_BRIGHTEST = 3.0  # Times the top. Brighter voxels would outweigh all others.
_TAILS = (3, 15)  # Per cent beyond each end of the bulk: of any extreme voxels, and of sure faults.
# A fit ignores padding only if it is far below the air, and leaves most of the image.
_WIDE_GAP, _LEAST_UNPADDED = 0.3, 0.6
_FAR = 4  # Times the bulk's range.
_MORE_THAN_NOISE = 0.15  # A correlation of neighbours.
_DARKEST, _TOP, _TOP_OF_ALL = 0.05, 99, 99.9  # Percentiles, which a few odd voxels cannot move.
_FOREGROUND = 0.05  # Of the range. Background would pull the top down.
_FEWEST_NEIGHBOURS = 100  # Fewer give no correlation to speak of.
_GAP_WIDTH, _EMPTY_GAP = 8, 0.35  # A gap spans this ratio, and holds under this share of the rest.
_BLANK = 0.05  # A shade that has so much of the image is its background, and no outlier.
_CLEAR_OF_HOLES = 0.8  # Of a voxel's neighbourhood.


class Window(NamedTuple):
    """low and top become 0 and 1. Values beyond floor and ceiling are missing.

    peak: if set, what lies above `top` is compressed so that this value is still told apart.
    """

    low: float
    top: float
    floor: float = -math.inf
    ceiling: float = math.inf
    peak: float | None = None


def _padding(values: Array) -> bool:
    return np.mean(values > values.min()) >= _LEAST_UNPADDED and padding_gap(values) > _WIDE_GAP


def _range(values: Array) -> tuple[float, float]:
    """Return the darkest value, and the foreground's 99th percentile."""
    low = float(np.percentile(values, _DARKEST))
    bright = values[values > low + _FOREGROUND * (np.percentile(values, _TOP_OF_ALL) - low)]
    return low, float(np.percentile(bright, _TOP)) if len(bright) else low


def _coherence(sample: Array, low: float, high: float) -> float:
    """Return the correlation of neighbours whose values are in this range. Noise has none."""
    within = (sample > low) & (sample < high)
    pairs = within[..., 1:] & within[..., :-1]
    left, right = (side[pairs].astype(float) for side in (sample[..., 1:], sample[..., :-1]))
    if len(left) <= _FEWEST_NEIGHBOURS or not (variance := np.var(left)):
        return 0.0
    return float(1 - np.mean((left - right) ** 2) / (2 * variance))


def _gap(excess: Array) -> float:
    """Return the excess beyond which values stand alone, as faults do, or infinity.

    A bright object fades into the rest. Bright anatomy, such as fat, can fill the nearer gap.
    """
    for far in (_FAR, _GAP_WIDTH * _FAR):
        if np.sum((excess > far / _GAP_WIDTH) & (excess < far)) < _EMPTY_GAP * np.sum(
            excess >= far
        ):
            return far
    return math.inf


def window_of(sample: Array) -> Window:
    """sample: every few voxels of an image."""
    values, floor = sample[np.isfinite(sample)], -math.inf
    if not len(values):
        return Window(0.0, 0.0)
    if _padding(values):
        floor = (float(values.min()) + float(np.percentile(values[values > values.min()], 1))) / 2
        values = values[values > floor]
    plain = Window(*_range(values), floor)
    shades, counts = np.unique(values[:: 1 + len(values) // 20_000], return_counts=True)
    blank = shades[counts.argmax()]
    body = values[values != blank]
    if not len(body):
        return plain
    bulks = [np.percentile(body, (tail, 100 - tail)).tolist() for tail in _TAILS]
    # The flanks of sparse spots cohere a little too, but they don't reach the narrowest bulk.
    if _coherence(sample, *bulks[-1]) <= _MORE_THAN_NOISE:
        return plain
    for tail, (low, high) in zip(_TAILS, bulks, strict=True):
        if counts.max() > _BLANK * counts.sum():
            low, high = min(low, float(blank)), max(high, float(blank))
        if plain.top - plain.low < _FAR * (span := high - low):
            continue
        # Some extreme voxels would flatten everything else.
        below, above = (low - values) / span, (values - high) / span
        usual = _range(values[np.maximum(below, above) < 1])
        bottom, ceiling = max(floor, low - _gap(below) * span), high + _gap(above) * span
        if ceiling < math.inf:
            return Window(*usual, bottom, ceiling)
        if _gap(below) < math.inf or tail == _TAILS[0]:
            return Window(*usual, bottom, peak=float(values.max()))
    return plain


def window_for(name: str, raw: Volume, sample: Array) -> Window:
    """As `window_of`, though the sample may have missed a small object."""
    if (window := window_of(sample)).top > window.low:
        return window
    low, top = raw.holding(np.where(np.isfinite(raw.local), raw.local, np.nan)).range()
    if not top > low:
        raise InputError(
            f"{name} is constant, so there is nothing to align; check that it is the right file"
        )
    return window._replace(low=low, top=top)


def normalised(raw: Volume, window: Window) -> tuple[Volume, Volume | None, float, float]:
    """Return the scaled image, which voxels count if not all do, its peak, and the scaled zero."""
    low, top, floor, ceiling, far = window
    image, valid = np.empty_like(raw.local), np.empty(raw.local.shape, bool)

    def scale(local: Array, out: Array, counts: Array) -> None:
        np.logical_and(local > floor, local < ceiling, out=counts)
        scaled = (local if counts.all() else np.where(counts, local, low)) - low
        scaled /= np.float32(top - low)
        if far is not None and far > top:
            gain = (_BRIGHTEST - 1) / max(_BRIGHTEST - 1, math.log((far - low) / (top - low)))
            scaled = np.minimum(scaled, 1) + gain * np.log(np.maximum(scaled, 1))
        np.clip(scaled, 0, _BRIGHTEST, out=out)

    threads.piecewise(scale, raw.local, image, valid)
    peak, zero = raw.holding(image).range()[1], np.zeros(1, image.dtype)
    scale(zero, zero, np.empty(1, bool))
    if raw.world.min(bool(valid.all())):
        return raw.holding(image), None, peak, zero.item()
    # The edge of a hole is no edge of the anatomy, so the voxels next to it don't count either.
    near = raw.holding(valid.astype(np.float32)).filtered(
        [convolution(n, np.full(3, 1 / 3), "clamp") for n in raw.grid.shape]
    )
    return (
        raw.holding(image),
        near.holding((valid & (near.local > _CLEAR_OF_HOLES)).astype(np.float32)),
        peak,
        zero.item(),
    )
