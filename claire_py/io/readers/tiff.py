"""TIFF, with the axes and the voxel size of OME, ImageJ or its own tags, through tifffile."""

import contextlib
import logging
import math
import os
import re
import struct
import threading
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree import ElementTree

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import Array, Index, Shape
from claire_py.io import limits, parts
from claire_py.io.arrays import Parts, Stacked, Whole
from claire_py.io.extras import optional
from claire_py.io.lattice import Lattice, VoxelStep, unnamed_axes
from claire_py.io.raw import RawArray
from claire_py.io.readers import ome, tiff_segments
from claire_py.io.source import Sliceable, Source, StoredLevel, from_array

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage, TiffPageSeries

SUFFIXES = (".tif", ".tiff", ".btf", ".tf8")
_AXES = {"X": "x", "Y": "y", "Z": "z", "C": "c", "S": "c", "E": "c"}
_UNDESCRIBED = ("generic", "uniform")  # What tifffile makes of pages when no metadata fit.
_UNNAMED = "QI"
_WORTH_PAGING, _PAGES_AT_ONCE = 1 << 22, 32  # Voxels, and pages.
_COLOURED, _ALPHA = (2, 6), (1, 2)  # Photometric RGB and YCbCr; extra samples.
_TAG_UNITS = {2: ("inch", 1.0), 3: ("cm", 2.54), 4: ("mm", 25.4), 5: ("um", 25400.0)}
_PRINT_DPI = (72, 96, 150, 300)  # What programs write when they know no size.
_SIGNS_OF_A_CUT = re.compile(r"invalid (page|value) offset|corrupted (tag|page)|invalid offset")


def read(path: Path, part: str = "") -> Source:
    lattice = stated(path, part)
    source = lattice.source(parts.named(path, part))

    def levels() -> list[StoredLevel]:
        return _levels(path, int(part or 0), lattice.axes, source.file_grid.shape)

    # Pages and strips are best read many at a time.
    in_parts = bool(source.grain) and source.grain[:2] != source.file_grid.shape[:2]
    in_order, kept = (
        bool(source.grain) and not (in_parts and source.tiled),
        tiff_segments.KEPT_BYTES,
    )
    return replace(source, in_order=in_order, levels=levels, cached_bytes=kept * in_parts)


def _levels(path: Path, number: int, axes: str, finest: Shape) -> list[StoredLevel]:
    found = []
    with _opened(path) as (tiff, _):
        stack = _images(tiff)[number]
        for level, series in enumerate(stack[0].levels[1:] if len(stack) == 1 else [], 1):
            array = _voxels(path, [series], series.shape, number, level)
            if isinstance(array, Parts):  # Pages are small here, and the file is dear to open.
                array.chunks = tuple(
                    _PAGES_AT_ONCE if axis == "z" else n
                    for axis, n in zip(axes, array.chunks or (), strict=True)
                )
            own = from_array(str(path), array, axes, np.eye(4))
            steps = np.divide(finest, own.file_grid.shape).round()
            found.append(
                StoredLevel(
                    own.file_grid.shape, own.read, tuple(steps), tuple((steps - 1) / 2), own.grain
                )
            )
    return found


def stated(path: Path, part: str = "") -> Lattice:
    with _opened(path) as (tiff, complaints):
        described = _described(path, tiff)
        images, number, notes = _images(tiff), 0, []
        if part:
            choices = {str(i): " x ".join(map(str, s[0].shape)) for i, s in enumerate(images)}
            if part not in choices:
                raise parts.unchosen(path, part, "images", choices)
            number = int(part)
        elif len(images) > 1:
            notes.append(f"holds {len(images)} images; used the first. The next is {path}#1")
        stack, series = images[number], images[number][0]
        shape, axes, page = series.shape, series.axes, series.keyframe
        if len(stack) > 1:
            shape, axes = (len(stack), *shape), "Q" + axes
        array = _voxels(path, stack, shape, number)
        if tiff.is_imagej and series.kind in _UNDESCRIBED:
            _require_imagej_pages(path, tiff)
        if any(map(_SIGNS_OF_A_CUT.search, complaints)) or _is_unfinished(tiff):
            raise InputError(f"{path} is cut off or damaged; copy it again")
        steps, names = described[number][:2] if number < len(described) else ({}, [])
        if "x" not in steps:
            steps = _imagej_steps(tiff, axes, notes) or _tag_steps(page, notes) | steps
        if page.tags.valueof("Orientation", 1) != 1:
            notes.append("asks viewers to turn it; read as it is stored, as ImageJ does")
        colour = "S" in axes and page.photometric in _COLOURED
        if "S" in axes:
            alpha = sum(kind in _ALPHA for kind in page.extrasamples)
            kept = 3 if colour else shape[axes.index("S")] - alpha
            shape = tuple(kept if axis == "S" else n for axis, n in zip(axes, shape, strict=True))
            array = Parts(
                shape,
                array.dtype,
                array.__getitem__,
                getattr(array, "chunks", None),
                isinstance(array, Whole),
            )
        stored = page.is_tiled, tiff_segments.jpeg_settings(page)
    named = _named(axes, "z" in steps, notes)
    found = Lattice(array, named, steps, colour, None, names, notes, *stored)
    return replace(found, colour=False) if found.axes.count("c") > 1 else found


def spans_files(path: Path) -> bool:
    """Tell whether this is one of several files that hold an OME-TIFF image together."""
    with _opened(path) as (tiff, _):
        return bool(_described(path, tiff) and tiff.series[0].is_multifile)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[tuple["TiffFile", list[str]]]:
    """tifffile logs what it finds amiss, and reads what it can. Yield the file and that log."""
    complaints, thread, logger = [], threading.get_ident(), logging.getLogger("tifffile")

    def keep(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            complaints.append(record.getMessage())
        return record.thread != thread

    logger.addFilter(keep)
    try:
        with optional("tifffile", path).TiffFile(path) as tiff:
            yield tiff, complaints
    finally:
        logger.removeFilter(keep)


def _images(tiff: "TiffFile") -> list[list["TiffPageSeries"]]:
    """Planes that were appended one by one are one image, unless OME says otherwise."""
    first = tiff.series[0]
    alike = all((s.shape, s.dtype) == (first.shape, first.dtype) for s in tiff.series)
    planes = first.kind != "ome" and first.axes.replace("S", "") == "YX"
    return [list(tiff.series)] if alike and planes else [[series] for series in tiff.series]


def _voxels(
    path: Path, stack: list["TiffPageSeries"], shape: Shape, number: int, level: int = 0
) -> Sliceable:
    series, page = stack[0], stack[0].keyframe
    if len(stack) == 1 and not series.is_multifile and (offset := series.dataoffset) is not None:
        dtype = series.dtype.newbyteorder(series.parent.byteorder)
        file = Path(page.parent.filehandle.path)
        limits.require_length(path, shape, dtype.itemsize, file.stat().st_size - offset)
        return RawArray(file, offset, tuple(shape), dtype)
    outer = _page_axes(stack, shape)
    segmented = len(stack) == 1 and tiff_segments.is_segmented(series, shape)
    held = tiff_segments.segment_shape(page) if segmented else shape[outer:]
    limits.require_memory(path, held, series.dtype.itemsize)
    if outer or segmented:
        limits.require_chunks(path.parent if series.is_multifile else path, shape, 1)
    for one in (one for series in stack for one in series.pages):
        if one is None:
            raise InputError(
                f"{path} lacks some of the planes that it describes; "
                "copy it again, with any files that belong to it"
            )
        ends = np.add(one.dataoffsets, one.databytecounts)
        if len(ends) < math.prod(page.chunked) or ends.max() > one.parent.filehandle.size:
            raise limits.too_short(path, shape)
    if segmented:
        _require_codecs(path, page)
        return tiff_segments.by_segments(series, tuple(shape))

    @contextlib.contextmanager
    def reopened() -> Iterator[list["TiffPageSeries"]]:
        _require_codecs(path, page)
        with _opened(path) as (tiff, _):
            yield [one.levels[level] for one in _images(tiff)[number]]

    def whole() -> Array:
        with reopened() as again:
            found = [one.asarray() for one in again]
        return np.stack(found) if len(found) > 1 else found[0]

    def by_pages(index: Index) -> Array:
        with reopened() as again:
            count = len(again[0])

            def load(place: tuple[int, ...]) -> Array:
                which, key = divmod(int(np.ravel_multi_index(place, shape[:outer])), count)
                return again[which].asarray(key=key).reshape(shape[outer:])

            return Stacked(shape, series.dtype, outer, load)[index]

    if not outer:
        return Whole(shape, series.dtype, whole)
    return Parts(shape, series.dtype, by_pages, (1,) * outer + tuple(shape[outer:]))


def _page_axes(stack: list["TiffPageSeries"], shape: Shape) -> int:
    """Return how many axes count the pages, or 0 if the image is better read whole."""
    size, pages = math.prod(stack[0].keyframe.shape), sum(map(len, stack))
    if pages * size != math.prod(shape) or pages * size < _WORTH_PAGING:
        return 0
    return next((n for n in range(len(shape)) if math.prod(shape[n:]) == size), 0)


def _require_codecs(path: Path, page: "TiffPage") -> None:
    known = optional("tifffile", path).TIFF
    if page.compression not in known.DECOMPRESSORS or page.predictor not in known.UNPREDICTORS:
        optional("imagecodecs", path)


def _is_unfinished(tiff: "TiffFile") -> bool:
    """Each page points to the next, and the last to 0. OME and ImageJ count their planes."""
    if tiff.series[0].kind not in (*_UNDESCRIBED, "shaped"):
        return False
    file, form, offset, seen = tiff.filehandle, tiff.tiff, tiff.pages.first.offset, {0}
    try:
        while offset not in seen:
            seen.add(offset)
            file.seek(offset)
            (tags,) = struct.unpack(form.tagnoformat, file.read(form.tagnosize))
            file.seek(tags * form.tagsize, os.SEEK_CUR)
            (offset,) = struct.unpack(form.offsetformat, file.read(form.offsetsize))
    except struct.error:
        return True
    return False


def _described(path: Path, tiff: "TiffFile") -> list[ome.Described]:
    """Ask this before `series`, which makes a list of as many planes as the header claims."""
    if not tiff.is_ome:
        return []
    try:
        images = ome.images_of(xml := tiff.ome_metadata)
    except ElementTree.ParseError:  # tifffile then reads the pages as they are.
        return []
    others = set(re.findall(r'FileName="([^"]*)"', xml)) - {path.name}
    spread = any((path.parent / name).is_file() for name in others)
    for image in images:
        limits.require_stored(path, image.shape, 1, path.parent if spread else path)
    return images


def _require_imagej_pages(path: Path, tiff: "TiffFile") -> None:
    counts = [
        tiff.imagej_metadata.get(key, 1) for key in ("images", "channels", "slices", "frames")
    ]
    if (count := max(counts[0], math.prod(counts[1:]))) > len(tiff.pages):
        raise limits.too_short(path, (*tiff.pages[0].shape[::-1], count))


def _named(axes: str, has_depth: bool, notes: list[str]) -> str:
    names = [_AXES.get(axis, "t") for axis in axes]
    unnamed = [i for i, axis in enumerate(axes) if axis in _UNNAMED]
    if unnamed and "z" not in names:
        names[unnamed[-1]] = "z"
    if unnamed and not (has_depth and len(unnamed) == 1):
        notes.append(unnamed_axes(names))
    return "".join(names)


def _imagej_steps(tiff: "TiffFile", axes: str, notes: list[str]) -> dict[str, VoxelStep]:
    given = tiff.imagej_metadata or {}
    if "unit" not in given and "spacing" not in given and "finterval" not in given:
        return {}
    steps = {"t": VoxelStep(float(given.get("finterval", 0)), str(given.get("tunit", "s")))}
    if "unit" in given or "spacing" in given:
        unit, (across, down) = given.get("unit", ""), tiff.pages[0].resolution
        sizes = 1 / (across or 1), 1 / (down or 1), float(given.get("spacing", 1))
        for axis, size in zip("xyz", sizes, strict=True):
            steps[axis] = VoxelStep(size, str(given.get(f"{axis}unit", unit)))
        if "spacing" not in given and set(axes) & set("Z" + _UNNAMED):
            notes.append(
                f"gives no voxel size along z; assumed 1 {steps['z'].unit}, as ImageJ does"
            )
    return steps


def _tag_steps(page: "TiffPage", notes: list[str]) -> dict[str, VoxelStep]:
    if page.resolutionunit not in _TAG_UNITS or min(page.resolution) <= 0:
        return {}
    (unit, to_dpi), (across, down) = _TAG_UNITS[page.resolutionunit], page.resolution
    if across == 1:
        return {}
    if any(abs(across * to_dpi - usual) < 0.1 for usual in _PRINT_DPI):
        notes.append(f"has {across * to_dpi:.0f} dpi, which is taken for a printer's setting")
        return {}
    return {"x": VoxelStep(1 / across, unit), "y": VoxelStep(1 / down, unit)}
