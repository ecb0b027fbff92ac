"""`info`: says how a file is read, by reading it as the other commands do."""

import contextlib
import os
from pathlib import Path
from typing import TypedDict

import nibabel
import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import Array, FileGrid
from claire_py.io import parts, shapes
from claire_py.io.formats import FORMATS, format_of, holds_image
from claire_py.io.matrices import from_convention
from claire_py.io.reading import ImageLike, open_image
from claire_py.io.source import Source
from claire_py.io.stated import Spacing, Stated
from claire_py.io.transforms.reading import NoTransformError, is_itk_hdf5, read_transform
from claire_py.results import container
from claire_py.results.links import CompositeLink, Link, MatrixLink, link_of, open_link
from claire_py.runtime.world import ALONE

_MOST_POINTS = 10
_LONGEST_TEXT = 1 << 26
_TRANSFORMS = (".mat", ".tfm", ".lta", ".1d")
_NEEDS_IMAGES = {
    "fsl": "is a bare matrix, and is taken for FSL's; `register` has --initial-format for others",
    "afni": "is AFNI's, whose meaning depends on how oblique its images are; shown for plumb ones",
}
Rows = list[list[float]]


class Facts(TypedDict, total=False):
    """docs/commands.md says which kind of file has which."""

    file: str
    kind: str
    format: str
    axes: str
    shape: list[int]
    spacing_mm: list[float]
    unit: str
    orientation: str
    origin_mm: list[float]
    affine: Rows
    frames: int
    frame_interval: str
    channels: int
    channel_names: list[str]
    channels_are: str
    dtype: str
    min: float | None
    max: float | None
    count: int
    missing: int
    space: str
    first_points: Rows
    dimension: int
    convention: str | None
    matrix: Rows | None
    verdict: str
    warnings: list[str]


def info(
    file: ImageLike,
    *,
    points_in: str | None = None,
    spacing: Spacing | None = None,
    orientation: str | None = None,
    axes: str | None = None,
) -> Facts:
    """Return how an image, a file of points, a transform or a result is read.

    It reads every voxel, so that it refuses whatever the other commands would.
    spacing, orientation, axes: of an image, in place of what its file says.
    """
    stated = Stated.of(spacing, orientation, axes)
    if not isinstance(file, str | os.PathLike):
        source = open_image(file, ALONE, stated=stated)
        return {"file": source.name, **_of_image(source), "warnings": source.warnings}
    path = parts.split(Path(file))[0]
    kind = shapes.kind_of(path)
    if (path / container.NAME).is_file() or container.is_stored(path):
        facts = _of_result(path)
    elif link := _as_transform(path, kind):
        facts = _of_transform(link)
    elif kind:
        facts = _of_points(path, kind, points_in)
    else:
        facts = _of_image(open_image(file, ALONE, in_chunks=True, stated=stated))
    if stated and facts["kind"] != "image":
        raise InputError(f"{file} is no image; drop --spacing, --orientation and --axes")
    notes = [f"{file} {note}" for note in facts.pop("warnings", [])]
    return {"file": os.fspath(file), **facts, "warnings": notes}


def _as_transform(path: Path, kind: shapes.PointFormat | None) -> Link | None:
    if path.suffix.lower() in _TRANSFORMS or is_itk_hdf5(path):
        return open_link(path, ALONE)
    unnamed = not (kind or holds_image(path)) and format_of(path) is FORMATS[-1]
    if (kind is shapes.TABLE or unnamed) and path.stat().st_size < _LONGEST_TEXT:
        with contextlib.suppress(NoTransformError):
            return link_of(path, read_transform(path), ALONE)
    return None


def _rows(matrix: Array) -> Rows:
    return (matrix + 0.0).tolist()


def _of_grid(grid: FileGrid) -> Facts:
    return {
        "shape": list(grid.shape),
        "spacing_mm": grid.spacing.tolist(),
        "orientation": "".join(code or "?" for code in nibabel.aff2axcodes(grid.affine)),
        "origin_mm": (grid.affine[:3, 3] + 0.0).tolist(),
        "affine": _rows(grid.affine),
    }


def _of_image(source: Source) -> Facts:
    low, high = source.range() or (None, None)
    step, unit = source.time_step
    return {
        "kind": "image",
        "format": source.format,
        "axes": source.axes,
        **_of_grid(source.file_grid),
        "unit": source.unit,
        "frames": source.frames,
        "frame_interval": f"{step:g} {unit}" * (source.frames > 1 and unit != "unknown"),
        "channels": source.channels,
        "channel_names": list(source.channel_names),
        "channels_are": "colour" if source.colour else source.intent,
        "dtype": source.dtype.name,
        "min": low,
        "max": high,
        "warnings": source.assumptions,
    }


def _of_points(path: Path, kind: shapes.PointFormat, points_in: str | None) -> Facts:
    shape = kind.read(path, None, points_in)
    points, coordinates = shape.points[np.isfinite(shape.points).all(1)], shape.coordinates
    if coordinates.space == "voxels":
        space, points = "voxels x, y, z from 0", points - coordinates.first
    else:
        space, points = "RAS mm", coordinates.to_world(points, None, str(path))
    return {
        "kind": "points",
        "format": kind.title.split(" ", 1)[1],
        "count": len(points),
        "missing": len(shape.points) - len(points),
        "space": space,
        "first_points": _rows(points[:_MOST_POINTS]),
        "warnings": list(shape.notes),
    }


def _of_transform(link: Link) -> Facts:
    if isinstance(link, CompositeLink):
        grid: Facts = _of_grid(link.fixed) if link.fixed else {}
        return {"kind": "transform", "format": "ITK transform with a field", **grid}
    assert isinstance(link, MatrixLink) and link.transform
    title, _, dimension, convention, _ = link.transform
    matrix = (
        link.stored
        if convention != "afni"
        else from_convention(link.stored, "afni", None, None, "")
    )
    return {
        "kind": "transform",
        "format": title,
        "dimension": dimension,
        "convention": convention,
        "matrix": None if convention == "fsl" else _rows(matrix),
        "warnings": [_NEEDS_IMAGES[convention]] if convention else [],
    }


def _of_result(path: Path) -> Facts:
    finished = container.read_result(path, ALONE)
    return {
        "kind": "result",
        "format": "claire-py result",
        **_of_grid(finished.fixed),
        "matrix": _rows(finished.mapping.matrix),
        "verdict": finished.report["verdict"],
    }
