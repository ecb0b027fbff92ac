"""Reads large planes of a TIFF by the tiles or strips that a box touches."""

import functools
import math
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np

from claire_py import boxes
from claire_py.geometry import Array, Index, Shape, box_shape
from claire_py.io.arrays import Parts, Stacked
from claire_py.io.source import JpegSettings

if TYPE_CHECKING:
    from tifffile import TiffPage, TiffPageSeries

KEPT_BYTES = 48 << 20
"""Of decoded segments, since each holds all the colours and is asked for them one by one."""

_LEAST_PLANE = 1 << 22  # Pixels.
_JPEG, _USUAL_TABLE = 7, 3688  # The compression's number; the sum of the table of quality 50.


def is_segmented(series: "TiffPageSeries", shape: Shape) -> bool:
    page = series.keyframe
    samples, depth, height, width, _ = page.shaped
    several = len(page.dataoffsets) > samples and height * width >= _LEAST_PLANE
    whole = len(series) * math.prod(page.shape) == math.prod(shape)
    ending = tuple(shape[-len(page.shape) :]) == tuple(page.shape)
    return several and whole and ending and depth == 1 and not series.is_multifile


def segment_shape(page: "TiffPage") -> Shape:
    sides = (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, 1 << 62)
    return tuple(map(min, sides, page.shaped[2:4]))


def by_segments(series: "TiffPageSeries", shape: Shape) -> Parts:
    page, dtype = series.keyframe, series.dtype
    (samples, _, height, width, colours), sides = page.shaped, segment_shape(page)
    path, decode = Path(page.parent.filehandle.path), page.decode
    stored = [(one.dataoffsets, one.databytecounts, one.jpegtables) for one in series.pages]
    header, empty, outer = page.jpegheader, page.nodata, len(shape) - 2 - (colours > 1)
    down, across = -(-height // sides[0]), -(-width // sides[1])

    @functools.lru_cache(KEPT_BYTES // (math.prod(sides) * colours * dtype.itemsize))
    def segment(which: int, number: int) -> Array:
        offsets, lengths, tables = stored[which]
        if not (offsets[number] and lengths[number]):
            return np.full((*sides, colours), empty, dtype)
        with open(path, "rb") as file:
            file.seek(offsets[number])
            data = file.read(lengths[number])
        return decode(data, number, jpegtables=tables, jpegheader=header)[0][0]

    def read(plane: int, index: Index) -> Array:
        which, sample = divmod(plane, samples)
        wanted = cast(tuple[slice, ...], index)
        spans = [range(n)[side] for n, side in zip((height, width), wanted, strict=False)]
        box = tuple(slice(span.start, span.stop) for span in spans)
        out = np.empty((*box_shape(box), colours), dtype)
        for part in boxes.cut(box, sides):
            row, column = (place := boxes.corner(part) // sides).tolist()
            found = segment(which, (sample * down + row) * across + column)
            own = boxes.box_of(place * sides, (place + 1) * sides)
            out[boxes.within(part, box)] = found[boxes.within(part, own)]
        return out[..., index[2] if colours > 1 else 0]

    def plane_at(place: tuple[int, ...]) -> Parts:
        plane = int(np.ravel_multi_index(place, shape[:outer])) if outer else 0
        return Parts(shape[outer:], dtype, functools.partial(read, plane))

    chunks = (*(1,) * outer, *sides, colours)[: len(shape)]
    return Parts(shape, dtype, Stacked(shape, dtype, outer, plane_at).__getitem__, chunks)


def jpeg_settings(page: "TiffPage") -> JpegSettings | None:
    """Tell the quality from the first table, which most programs scale as libjpeg does."""
    if page.compression != _JPEG:
        return None
    page.parent.filehandle.seek(page.dataoffsets[0])
    data = (page.jpegtables or page.jpegheader or b"") + page.parent.filehandle.read(1024)
    table = data.partition(b"\xff\xdb")[2][2:67]
    if len(table) < 65 or table[0] >> 4:
        return None
    scale = 100 * sum(table[1:]) / _USUAL_TABLE
    quality = 100 - scale / 2 if scale <= 100 else 5000 / scale
    return JpegSettings(math.ceil(quality - 0.2), tuple(page.subsampling or (1, 1)))
