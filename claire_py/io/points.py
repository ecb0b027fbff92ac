"""Tables of points, which go out as they came in but for the coordinates."""

import csv
import io
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import Array
from claire_py.io import table_layouts
from claire_py.io.coordinates import Coordinates
from claire_py.io.table_layouts import Layout
from claire_py.io.text import as_text, number, read_text

SUFFIXES = (".csv", ".tsv", ".txt", ".fcsv", ".pts")
_MISSING = ("", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "none", "null", "-", "?")


@dataclass(frozen=True)
class PointTable:
    """All rows as they were read; `data` are those that stand for points, in `columns`.

    points: as the file has them, and NaN where one is missing.
    blank: which of those rows are empty throughout, and so may be no more than a gap.
    """

    rows: list[list[str]]
    data: list[int]
    columns: list[int]
    points: Array
    blank: Array
    coordinates: Coordinates
    notes: list[str]
    delimiter: str
    line_end: str
    encoding: str

    def with_points(self, points: Array) -> bytes:
        """Return the file with other coordinates, in the dialect that it came in."""
        rows = [[as_text(cell) for cell in row] for row in self.rows]
        moved = [(i, p) for i, p in zip(self.data, points, strict=True) if np.isfinite(p).all()]
        comma = any("," in self.rows[i][column] for i, _ in moved for column in self.columns)
        for i, point in moved:
            for column, value in zip(self.columns, point, strict=False):
                rows[i][column] = f"{value + 0.0:.9g}".replace(".", "," if comma else ".")
        out = io.StringIO()
        csv.writer(out, delimiter=self.delimiter, lineterminator=self.line_end).writerows(rows)
        return out.getvalue().encode(self.encoding)


def read_points(
    path: Path, planar: bool | None = False, points_in: str | None = None
) -> PointTable:
    """z may be left out for `planar` images."""
    (text, encoding), notes = read_text(path), list[str]()
    delimiter, rows, layout = _laid_out(path, text, planar, points_in, notes)
    header = rows[layout.start - 1] if layout.start else None
    data = [i for i in range(layout.start, len(rows)) if _holds_data(rows[i], layout, header)]
    coordinates, first = layout.coordinates, _cells(rows[data[0]], layout) if data else []
    if any(first) and (stated := table_layouts.with_unit(first, coordinates)):
        coordinates = stated
        notes.append(f"has units in row {data.pop(0) + 1}, which is kept as it is")
    points = np.zeros((len(data), 3))
    for point, i in zip(points, data, strict=True):
        point[: len(layout.columns)] = _coordinates(rows[i], layout, f"row {i + 1} of {path}")
    points[np.isnan(points).any(1)] = np.nan
    if np.isnan(points).all():
        raise InputError(f"{path} holds no points; add a row for each below the header")
    if layout.total not in (None, len(data)):
        raise InputError(f"{path} has {len(data)} of its {layout.total} points; correct the count")
    blank = np.array([not "".join(rows[i]).strip() for i in data])
    line_end = "\r\n" if "\r\n" in text else "\n"
    return PointTable(
        rows, data, layout.columns, points, blank, coordinates, notes, delimiter, line_end, encoding
    )


def _splits(text: str) -> Iterator[tuple[str, list[list[str]]]]:
    for delimiter in ",;\t| ":
        lines = io.StringIO(text, newline=None)
        try:
            yield (
                delimiter,
                list(csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter == " ")),
            )
        except csv.Error:
            continue


def _laid_out(
    path: Path, text: str, planar: bool | None, points_in: str | None, notes: list[str]
) -> tuple[str, list[list[str]], Layout]:
    for delimiter, rows in _splits(text):
        if layout := table_layouts.headed(rows, planar):
            return delimiter, rows, layout
    for delimiter, rows in _splits(text):
        if (layout := table_layouts.bare(rows, planar)) is None:
            continue
        if points_in is None:
            raise InputError(
                f"{path} has no header row with x, y and z; "
                "add one, or say what its numbers are with --points-in ras, lps or voxels"
            )
        if points_in == "voxels":
            # DIR-Lab's lung landmarks, made in MATLAB, end each row in a tab.
            first = int(delimiter == "\t" and len(rows[layout.start]) == 4)
            form = "is laid out as by DIR-Lab" if first else "has no header"
            notes.append(f"{form}; its columns are taken for x, y, z from {first}")
            layout = layout._replace(coordinates=Coordinates("voxels", first=(first,) * 3))
        return delimiter, rows, layout
    raise InputError(
        f"{path} has no header row with x, y and z, each once; add one, with RAS mm below it"
    )


def _holds_data(row: list[str], layout: Layout, header: list[str] | None) -> bool:
    short = len(row) <= max(layout.columns)
    remark = not "".join(row).strip() or row[0].lstrip().startswith("#")
    return not (short and remark) and row != header


def _cells(row: list[str], layout: Layout) -> list[str]:
    return [row[column].strip() for column in layout.columns if column < len(row)]


def _coordinates(row: list[str], layout: Layout, place: str) -> list[float]:
    if layout.width and any(cell.strip() for cell in row[layout.width :]):
        raise InputError(
            f"{place} has more cells than the header; quote cells that hold the separator"
        )
    cells = _cells(row, layout)
    try:
        values = [math.nan if cell.lower() in _MISSING else number(cell) for cell in cells]
    except ValueError:
        values = []
    if len(values) < len(layout.columns) or any(map(math.isinf, values)):
        raise InputError(
            f"{place} lacks a number for x, y or z; complete the row, or leave those cells empty"
        )
    return values
