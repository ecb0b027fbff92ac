"""Tables of points, which go out as they came in but for the coordinates."""

import array
import csv
import io
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import Array
from claire_py.io import table_layouts
from claire_py.io.coordinates import Coordinates
from claire_py.io.table_layouts import TableLayout
from claire_py.io.text import as_text, number, read_text

SUFFIXES = (".csv", ".tsv", ".txt", ".fcsv", ".pts")
_LINE = re.compile(r"([^\r\n]*)(\r\n?|\n|$)")
_MISSING = ("", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "none", "null", "-", "?")


class _TableRows(Sequence[list[str]]):
    """Packed in one buffer, since a list of strings takes ten times a row's length."""

    def __init__(self, rows: Iterable[list[str]]) -> None:
        self._cells, self._ends = bytearray(), array.array("q", [0])
        for row in rows:
            self._cells += "\0".join([*row, ""]).encode()
            self._ends.append(len(self._cells))

    def __len__(self) -> int:
        return len(self._ends) - 1

    def __getitem__(self, index: int | slice) -> "list[str] | _TableRows":  # type: ignore[override]
        if isinstance(chosen := range(len(self))[index], range):
            return _TableRows(self._row(i) for i in chosen)
        return self._row(chosen)

    def __iter__(self) -> Iterator[list[str]]:
        return map(self._row, range(len(self)))

    def _row(self, i: int) -> list[str]:
        return self._cells[self._ends[i] : self._ends[i + 1]].decode().split("\0")[:-1]


@dataclass(frozen=True)
class PointTable:
    """All rows as they were read; `data` are those that stand for points, in `columns`.

    points: as the file has them, and NaN where one is missing.
    blank: which of those rows are empty throughout, and so may be no more than a gap.
    """

    rows: Sequence[list[str]]
    data: Array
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
        places, present = np.full(len(self.rows), -1), np.flatnonzero(np.isfinite(points).all(1))
        places[self.data[present]] = present
        moved = (row for row, place in zip(self.rows, places, strict=True) if place >= 0)
        comma = any("," in row[c] for row in moved for c in self.columns)
        out = io.TextIOWrapper(written := io.BytesIO(), self.encoding, newline="")
        writer = csv.writer(out, delimiter=self.delimiter, lineterminator=self.line_end)
        for row, place in zip(self.rows, places, strict=True):
            cells = list(map(as_text, row))
            if place >= 0:
                for column, value in zip(self.columns, points[place].tolist(), strict=False):
                    cells[column] = f"{value + 0.0:.9g}".replace(".", "," if comma else ".")
            writer.writerow(cells)
        out.flush()
        return written.getvalue()


def read_points(
    path: Path, planar: bool | None = False, points_in: str | None = None
) -> PointTable:
    """z may be left out for `planar` images."""
    (text, encoding), notes = read_text(path), list[str]()
    delimiter, rows, layout = _laid_out(path, text, planar, points_in, notes)
    header = rows[layout.start - 1] if layout.start else None
    below = itertools.islice(enumerate(rows), layout.start, None)
    data = np.fromiter((i for i, row in below if _holds_data(row, layout, header)), np.int64)
    coordinates, first = layout.coordinates, _cells(rows[data[0]], layout) if len(data) else []
    if any(first) and (stated := table_layouts.with_unit(first, coordinates)):
        notes.append(f"has units in row {data[0] + 1}, which is kept as it is")
        coordinates, data = stated, data[1:]
    points, blank = np.zeros((len(data), 3)), np.zeros(len(data), bool)
    for place, i in enumerate(map(int, data)):
        row = rows[i]
        points[place, : len(layout.columns)] = _coordinates(row, layout, f"row {i + 1} of {path}")
        blank[place] = not "".join(row).strip()
    points[np.isnan(points).any(1)] = np.nan
    if np.isnan(points).all():
        raise InputError(f"{path} holds no points; add a row for each below the header")
    if layout.total not in (None, len(data)):
        raise InputError(f"{path} has {len(data)} of its {layout.total} points; correct the count")
    line_end = "\r\n" if "\r\n" in text else "\n"
    return PointTable(
        rows, data, layout.columns, points, blank, coordinates, notes, delimiter, line_end, encoding
    )


def _splits(text: str) -> Iterator[tuple[str, Sequence[list[str]]]]:
    for delimiter in ",;\t| ":
        lines = (line[1] + "\n" * bool(line[2]) for line in _LINE.finditer(text) if line[0])
        try:
            rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter == " ")
            yield delimiter, _TableRows(rows)
        except csv.Error:
            continue


def _laid_out(
    path: Path, text: str, planar: bool | None, points_in: str | None, notes: list[str]
) -> tuple[str, Sequence[list[str]], TableLayout]:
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


def _holds_data(row: list[str], layout: TableLayout, header: list[str] | None) -> bool:
    short = len(row) <= max(layout.columns)
    remark = not "".join(row).strip() or row[0].lstrip().startswith("#")
    return not (short and remark) and row != header


def _cells(row: list[str], layout: TableLayout) -> list[str]:
    return [row[column].strip() for column in layout.columns if column < len(row)]


def _coordinates(row: list[str], layout: TableLayout, place: str) -> list[float]:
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
