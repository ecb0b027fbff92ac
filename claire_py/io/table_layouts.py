"""Which columns of a table hold the points, and in what coordinates, by the tool that wrote it."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from claire_py.io import units
from claire_py.io.coordinates import RAS, Coordinates
from claire_py.io.text import is_number

_Cells = Sequence[str]
_AXIS = re.compile(r"#?\s*([xyz])(?:[\s_(\[]+([^\s)\]]*)\s*[)\]]?|(mm))?")
_SLICER_SPACE = re.compile(r"#\s*CoordinateSystem\s*=\s*(\w+)", re.IGNORECASE)
_SLICER_SPACES = {
    "ras": "ras",
    "0": "ras",
    "lps": "lps",
    "1": "lps",
    "ijk": "voxels",
    "2": "voxels",
}
_ANTS_COLUMNS = {"label", "comment", "mass", "volume", "count", "value"}
_IMAGEJ_COLUMNS = {"Area", "Mean", "XM", "Slice", "Perim.", "IntDen"}
_OTHER_SENSES = ("a", "m", "in")  # x_m is more likely the moving x than one in metres.
_OVERRULE = "--points-in says otherwise"


class TableLayout(NamedTuple):
    """start: the first row below the header. columns: of x, y and perhaps z.

    width: the most cells that a row may fill. total: of the points, if the file gives it.
    """

    start: int
    columns: list[int]
    coordinates: Coordinates
    width: int | None
    total: int | None = None


def headed(rows: Sequence[_Cells], planar: bool | None) -> TableLayout | None:
    """planar: whether the images are 2D, or None if that is unknown. Only 3D ones need z."""
    if found := _elastix(rows):
        return found
    for number, row in enumerate(rows):
        if row and is_number(row[0]) and is_number(row[-1]):
            continue
        row = (
            row[1:] if list(row[:1]) == ["#"] and len(rows[-1]) < len(row) else row
        )  # NumPy's mark.
        names = [cell.strip().lower() for cell in row]
        found = _napari(names, planar) or _imagej(row, planar) or _lettered(names) or _xyz(names)
        if found and len(found.columns) >= _fewest(planar):
            found = found._replace(start=number + 1)
            return _slicer(found, rows[: number + 1]) or _ants(found, row, rows) or found
    return None


def bare(rows: Sequence[_Cells], planar: bool | None) -> TableLayout | None:
    """Return the layout of a table that is only numbers."""
    start = next((i for i, row in enumerate(rows) if _filled(row) and "#" not in row[0]), None)
    if start is None or not all(map(is_number, cells := _filled(rows[start]))):
        return None
    if not _fewest(planar) <= len(cells) <= 3:
        return None
    return TableLayout(start, list(range(len(cells))), RAS, len(cells))


def with_unit(names: Sequence[str], coordinates: Coordinates = RAS) -> Coordinates | None:
    """Return the coordinates that a unit or a space beside each column names, if it does."""
    words = [name for name in names if name.strip()]
    if words and all(map(units.counts_voxels, words)):
        return Coordinates("voxels", first=coordinates.first, stated=True)
    if len(set(words)) == 1 and words[0] in ("ras", "lps"):
        return Coordinates(words[0], stated=True)
    lengths = [units.millimetres(name.strip() or (*words, "mm")[0]) for name in names]
    if None in lengths:
        return None
    sizes = tuple(float(size or 1) for size in (*lengths, lengths[0])[:3])
    return coordinates._replace(millimetres=sizes)


def _fewest(planar: bool | None) -> int:
    return 3 if planar is False else 2


def _filled(row: _Cells) -> list[str]:
    return [cell for cell in row if cell.strip()]


def _xyz(names: _Cells) -> TableLayout | None:
    """A table may give its points in several units; then millimetres are taken."""
    by_unit: dict[str, list[tuple[str, int]]] = {"": []}
    for column, name in enumerate(names):
        if match := _AXIS.fullmatch(name):
            if (unit := match[2] or "") in _OTHER_SENSES and name[-1] not in ")]":
                continue
            by_unit.setdefault("" if unit == "mm" else unit, []).append((match[1], column))
    for unit, found in by_unit.items():
        axes, columns = "".join(axis for axis, _ in sorted(found)), [i for _, i in sorted(found)]
        if axes in ("xy", "xyz") and (coordinates := with_unit([unit] * len(axes))):
            return TableLayout(0, columns, coordinates, len(names))
    return None


def _lettered(names: _Cells) -> TableLayout | None:
    """Slicer's tables name their columns after the directions."""
    for space in ("ras", "lps"):
        if all(names.count(letter) == 1 for letter in space) and "x" not in names:
            columns = [names.index(letter) for letter in space]
            return TableLayout(0, columns, Coordinates(space, stated=True), len(names))
    return None


def _napari(names: _Cells, planar: bool | None) -> TableLayout | None:
    columns = [i for i, name in enumerate(names) if re.fullmatch(r"axis--?\d+", name)]
    columns.sort(key=lambda i: -int(names[i].removeprefix("axis-")))
    if len(columns) < 2:
        return None
    return TableLayout(
        0, columns[: 2 if planar else 3], Coordinates("voxels", stated=True), len(names)
    )


def _imagej(row: _Cells, planar: bool | None) -> TableLayout | None:
    unnamed, row = list(row[:1]) == [" "], [cell.strip() for cell in row]
    pair = next((pair for pair in (("X", "Y"), ("XM", "YM")) if set(pair) <= set(row)), None)
    if pair is None or "Z" in row or not (unnamed or _IMAGEJ_COLUMNS & set(row)):
        return None
    columns = [row.index(name) for name in (*pair, *["Slice"] * ("Slice" in row and not planar))]
    reason = f"is taken for ImageJ's results in pixels, measured with no scale, unless {_OVERRULE}"
    first = (0, 0, len(columns) - 2)
    return TableLayout(
        0, columns, Coordinates("voxels", first=first, reason=reason, of_picture=True), len(row)
    )


def _slicer(layout: TableLayout, above: Sequence[_Cells]) -> TableLayout | None:
    """Its rows may be longer than its list of columns."""
    for row in above:
        if match := _SLICER_SPACE.match(" ".join(row)):
            space = _SLICER_SPACES[match[1].lower()]
            return layout._replace(coordinates=Coordinates(space, stated=True), width=None)
    return None


def _ants(layout: TableLayout, header: _Cells, rows: Sequence[_Cells]) -> TableLayout | None:
    """ANTs wants a column t, which is 0 for images that have no time."""
    names = [cell.strip() for cell in _filled(header)]
    if names[:4] != list("xyzt") or not set(names[4:]) <= _ANTS_COLUMNS:
        return None
    times = (row[3].strip() for row in itertools.islice(rows, layout.start, None) if len(row) > 3)
    if any(time.strip("0.") for time in times if is_number(time) and time.lower() != "nan"):
        return None
    reason = f"has the columns of ANTs, and is taken for LPS unless {_OVERRULE}"
    return layout._replace(coordinates=Coordinates("lps", reason=reason))


def _elastix(rows: Sequence[_Cells]) -> TableLayout | None:
    filled = list(itertools.islice((i for i, row in enumerate(rows) if _filled(row)), 3))
    if len(filled) < 3:
        return None
    kind, count, point = (_filled(rows[i]) for i in filled)
    spaces = {"point": "lps", "index": "voxels"}
    if len(kind) > 1 or kind[0].strip().lower() not in spaces or len(point) not in (2, 3):
        return None
    if not count[0].strip().isdigit() or not all(map(is_number, point)):
        return None
    coordinates = Coordinates(spaces[kind[0].strip().lower()], stated=True)
    return TableLayout(filled[2], list(range(len(point))), coordinates, len(point), int(count[0]))
