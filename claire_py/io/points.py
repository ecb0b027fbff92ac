"""Tables of points, with columns x, y and z in RAS millimetres."""

import csv
import io
import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from claire_py.errors import InputError
from claire_py.geometry import Array
from claire_py.io.text import as_text, number, read_text

Points = str | os.PathLike[str] | ArrayLike
SUFFIXES = (".csv", ".tsv", ".txt")
_AXIS = re.compile(r"#?\s*([xyz])[\s_]*(?:[(\[]?\s*mm\s*[)\]]?)?", re.IGNORECASE)


@dataclass(frozen=True)
class PointTable:
    """All rows as they were read; `data` are those that hold points, in `columns`."""

    rows: list[list[str]]
    data: list[int]
    columns: list[int]
    points: Array
    delimiter: str
    encoding: str

    def with_points(self, points: Array) -> bytes:
        """Return the file with other coordinates, in the dialect that it came in."""
        rows = [[as_text(cell) for cell in row] for row in self.rows]
        comma = any("," in self.rows[i][column] for i in self.data for column in self.columns)
        for i, point in zip(self.data, points, strict=True):
            for column, value in zip(self.columns, point, strict=False):
                rows[i][column] = f"{value:.9g}".replace(".", "," if comma else ".")
        out = io.StringIO()
        csv.writer(out, delimiter=self.delimiter, lineterminator="\n").writerows(rows)
        return out.getvalue().encode(self.encoding)


def _header(row: list[str], needed: str) -> list[int] | None:
    axes = [match[1].lower() if (match := _AXIS.fullmatch(cell.strip())) else "" for cell in row]
    if all(axes.count(axis) == 1 for axis in needed):
        return [axes.index(axis) for axis in "xyz" if axis in axes]
    return None


def read_points(path: Path, planar: bool = False) -> PointTable:
    """z may be left out for `planar` images."""
    text, encoding = read_text(path)
    for delimiter in ",;\t| ":
        try:
            rows = list(
                csv.reader(
                    io.StringIO(text, newline=None),
                    delimiter=delimiter,
                    skipinitialspace=delimiter == " ",
                )
            )
        except csv.Error:
            continue
        for start, row in enumerate(rows):
            if (columns := _header(row, "xy" if planar else "xyz")) is None:
                continue
            data = [i for i in range(start + 1, len(rows)) if _holds_data(rows[i], columns, row)]
            points = np.zeros((len(data), 3))
            for point, i in zip(points, data, strict=True):
                point[: len(columns)] = _coordinates(
                    rows[i], columns, len(row), f"row {i + 1} of {path}"
                )
            if not data:
                raise InputError(f"{path} holds no points; add a row for each below the header")
            return PointTable(rows, data, columns, points, delimiter, encoding)
    raise InputError(
        f"{path} has no header row with x, y and z, each once; add one, with RAS mm below it"
    )


def checked_points(points: ArrayLike) -> Array:
    points = np.array(points, float)
    if points.ndim != 2 or points.shape[1] != 3 or not np.isfinite(points).all():
        raise InputError(
            f"the points have shape {points.shape}; give finite numbers of shape (n, 3)"
        )
    return points


def read_pairs(tables: Sequence[Points], planar: bool) -> tuple[Array, Array]:
    """Return the fixed and the moving landmarks, from files or arrays with matching rows."""
    fixed, moving = (
        read_points(Path(table), planar).points
        if isinstance(table, str | os.PathLike)
        else checked_points(table)
        for table in tables
    )
    if len(fixed) != len(moving) or not len(fixed):
        raise InputError(
            f"there are {len(fixed)} fixed and {len(moving)} moving landmarks; give matching rows"
        )
    return fixed, moving


def _holds_data(row: list[str], columns: list[int], header: list[str]) -> bool:
    comment = bool(row) and row[0].lstrip().startswith("#") and len(row) <= max(columns)
    return any(cell.strip() for cell in row) and not comment and row != header


def _coordinates(row: list[str], columns: list[int], width: int, place: str) -> list[float]:
    if any(cell.strip() for cell in row[width:]):
        raise InputError(
            f"{place} has more cells than the header; quote cells that hold the separator"
        )
    try:
        values = [number(row[column]) for column in columns]
    except (ValueError, IndexError):
        values = [math.nan]
    if not all(map(math.isfinite, values)):
        raise InputError(f"{place} lacks a number for x, y or z; complete or remove the row")
    return values
