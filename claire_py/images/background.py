"""The value that an image would have beyond its edges: air, a bright slide, a camera's offset."""

import itertools
from collections.abc import Sequence

import numpy as np

from claire_py.boxes import box_of
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Shape
from claire_py.io.source import LUMINANCE, Source

_PLACES, _RUN = {2: 14, 3: 6}, 4  # Along each axis; and voxels in a row at each.
_LEAST_ON_FACES, _LEAST_WITHIN = 0.3, 0.05  # Shares of the sample.
_SHADES = 16  # With fewer, the values are labels.
_FLAT, _NEAR_AN_END = 0.05, 0.15  # Shares of the range of values.
_RANGE = 1, 99  # The percentiles that span the values, whatever a few outliers are.
_SHADES_OF_LABELS = 32  # An image that is read without blending, and has no more, holds labels.


def _lattice(shape: Shape) -> list[Array]:
    """Return the indices to look at. They are few, and in runs, since each may cost a read."""
    count, run = _PLACES[sum(n > 1 for n in shape)], min(_RUN, shape[2])
    ends = (shape[0] - 1, shape[1] - 1, shape[2] - run)
    picks = [np.unique(np.linspace(0, end, count).round().astype(int)) for end in ends]
    return [*picks[:2], np.unique(picks[2][:, None] + np.arange(run))]


def sample_of(volume: Volume) -> Array:
    return volume.picked(_lattice(volume.grid.shape)).local


def sample_in(source: Source, volume: int) -> Array:
    """As `sample_of`, by one rank, for a file that can be read in chunks."""
    planes, rows, columns = _lattice(source.file_grid.grid.shape)
    runs = np.split(columns, np.flatnonzero(np.diff(columns) > 1) + 1)
    found = [
        source.inner(box_of((i, j, run[0]), (i + 1, j + 1, run[-1] + 1)), volume).ravel()
        for i, j, run in itertools.product(planes, rows, runs)
    ]
    return np.concatenate(found).reshape(len(planes), len(rows), -1)


def _on_faces(shape: Shape) -> Array:
    faces = np.zeros(shape, bool)
    for axis in (axis for axis, n in enumerate(shape) if n > 1):
        np.moveaxis(faces, axis, 0)[[0, -1]] = True
    return faces


def _densest(values: Array, share: float) -> tuple[float, float]:
    """Return the middle and the width of the shortest interval with this share of the values."""
    values = np.sort(values)
    count = max(1, int(share * len(values)))
    widths = values[count - 1 :] - values[: len(values) - count + 1]
    return values[widths.argmin() + count // 2], widths.min()


def _darkest_peak(values: Array) -> Array | None:
    """Mark the values at the low end, if many gather there."""
    known = values[np.isfinite(values)]
    low, high = np.percentile(known, _RANGE)
    step = _NEAR_AN_END * (high - low)
    dark, next_up = known < low + step, (known >= low + step) & (known < low + 2 * step)
    if dark.mean() < _LEAST_WITHIN or dark.sum() < 2 * next_up.sum():
        return None
    return np.abs(values - _densest(known[dark], 0.5)[0]) <= _FLAT * (high - low)


def padding_gap(values: Array) -> float:
    """A CT scanner pads its round view with one value, far below that of air.

    Return how far, over the range of the other values; or 0 if those have no air of their own.
    """
    least = np.nanmin(values)
    rest = values[values > least]
    if np.sum(values == least) < 2 or len(np.unique(rest[:: 1 + len(rest) // 5000])) < _SHADES:
        return 0.0
    low, high = np.percentile(rest, _RANGE)
    has_air = high > low and _darkest_peak(rest) is not None
    return float((low - least) / (high - low)) if has_air else 0.0


def _unpadded(values: Array) -> Array:
    """Air is negative only in CT. Elsewhere the least value is the background, whatever its gap."""
    if (least := np.nanmin(values)) >= 0 or padding_gap(values) <= _FLAT:
        return values
    rest = np.where(values > least, values, np.nan)
    return rest if np.nanpercentile(rest, _RANGE[0]) < 0 else values


def _empty_voxels(values: Array) -> Array | None:
    """Mark the sample's background: what is flat on its faces, or else its darkest peak."""
    values = _unpadded(values)
    faces, (low, high) = _on_faces(values.shape), np.nanpercentile(values, _RANGE)
    span, outer = max(high, 0) - min(low, 0), values[faces & np.isfinite(values)]
    if len(outer):
        level, width = _densest(outer, _LEAST_ON_FACES)
        # Tissue can be flat too, as in a cropped CT scan. Light is never negative.
        at_an_end = level <= low + _NEAR_AN_END * span or (
            low >= 0 and level >= high - _NEAR_AN_END * span
        )
        if not width:
            return values == level
        if at_an_end and width <= _FLAT * span:
            return faces & (np.abs(values - level) <= 2 * _FLAT * span)
    return _darkest_peak(values)


def backgrounds(samples: Sequence[Array], exact: bool = False) -> list[float]:
    """Return that of one volume, or of each channel of a colour picture; 0 if it shows none.

    exact: the values are kept as they are, and so may be labels.
    """
    parts = [np.where(np.isfinite(one), one, np.nan).astype(np.float64) for one in samples]
    grey = np.tensordot(LUMINANCE, parts[:3], 1) if len(parts) > 1 else parts[0]
    if np.isnan(grey[_on_faces(grey.shape)]).mean() > 0.5:
        return [np.nan] * len(parts)
    shades = np.unique(grey[np.isfinite(grey)])
    labels = exact and len(parts) == 1 and len(shades) <= _SHADES_OF_LABELS and shades[0] >= 0
    if labels or set(shades) <= {0, 1} or (empty := _empty_voxels(grey)) is None:
        return [0.0] * len(parts)
    levels = [np.quantile(part[empty], 0.5, method="lower") for part in parts]
    # The floor of a magnitude image is only the size of its noise.
    noise = [3 * part[empty].std() for part in parts]
    return [float(x) if abs(x) > most else 0.0 for x, most in zip(levels, noise, strict=True)]
