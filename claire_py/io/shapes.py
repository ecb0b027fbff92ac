"""Files that are carried as points: tables, markups, surfaces, neurons and tracts."""

import io
import json
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import nibabel
import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import Array, FileGrid, homogeneous, move_points
from claire_py.io import points, units
from claire_py.io.coordinates import RAS, Coordinates
from claire_py.io.source import blaming
from claire_py.io.text import number, read_text
from claire_py.io.writing import SUFFIXES

_FREESURFER = b"\xff\xff\xfe"
_SURFACE_AXES = np.array([[-1, 0, 0], [0, 0, 1], [0, -1, 0]])  # Of a conformed volume: L, I, A.
_UNKNOWN_SPACE = 0
_TCK_TYPES = {"Float32LE": "<f4", "Float32BE": ">f4", "Float64LE": "<f8", "Float64BE": ">f8"}
_SWC_CELL = re.compile(r"[^\s;]+")
_SWC_CELL_BETWEEN_COMMAS = re.compile(r"[^\s,]+")


class PointFile(NamedTuple):
    """points: (n, 3), in its `coordinates`; NaN for one that is missing.

    rewritten(points, grid) returns the file with other points, which lie in the space of `grid`.
    blank: as in a `PointTable`.
    """

    points: Array
    rewritten: Callable[[Array, FileGrid | None], bytes]
    coordinates: Coordinates = Coordinates(stated=True)
    notes: Sequence[str] = ()
    blank: Array | None = None


class _Asked(NamedTuple):
    """planar: a table may leave out z. points_in: what the user says that its numbers are."""

    planar: bool | None
    points_in: str | None


class PointFormat(NamedTuple):
    """suffixes: those that its files may have; with none, it is told by its content.

    swelling: how many times its size a file takes in memory, beside its points.
    """

    title: str
    suffixes: tuple[str, ...]
    reader: Callable[[Path, _Asked], PointFile]
    swelling: int = 2

    def suits(self, output: Path) -> bool:
        name = output.name.lower()
        others = (*SUFFIXES, *(suffix for kind in _KINDS for suffix in kind.suffixes))
        return name.endswith(self.suffixes) if self.suffixes else not name.endswith(others)

    def read(self, path: Path, planar: bool | None, points_in: str | None = None) -> PointFile:
        if not path.is_file():
            raise InputError(f"{path} does not exist; check the path")
        with warnings.catch_warnings(action="ignore"), blaming(path, self.title):
            shape = self.reader(path, _Asked(planar, points_in))
        notes = list(shape.notes)
        coordinates = shape.coordinates.under(points_in, notes)
        return shape._replace(coordinates=coordinates, notes=notes)


def _whole(path: Path, vertices: Array) -> Array:
    if not np.isfinite(vertices).all():
        raise InputError(f"{path} has coordinates that are not numbers; remove those points")
    return vertices


def _table(path: Path, asked: _Asked) -> PointFile:
    table = points.read_points(path, asked.planar, asked.points_in)
    return PointFile(
        table.points,
        lambda moved, _: table.with_points(moved),
        table.coordinates,
        table.notes,
        table.blank,
    )


def _markups(path: Path, _asked: _Asked) -> PointFile:
    """Slicer's control points. Each list has its own space and unit."""
    text, encoding = read_text(path)
    document, entries = json.loads(text), []
    for markup in document["markups"]:
        unit = markup.get("coordinateUnits", "mm")
        length = units.millimetres(unit if isinstance(unit, str) else unit[0])
        if length is None:
            raise InputError(f"{path} is in the unknown unit {unit!r}; save it in mm")
        signs = {"LPS": (-1, -1, 1), "RAS": (1, 1, 1)}[markup.get("coordinateSystem", "LPS")]
        entries += [(point, length * np.array(signs)) for point in markup.get("controlPoints", [])]
    found = np.full((len(entries), 3), np.nan)
    for row, (point, scale) in zip(found, entries, strict=True):
        if point.get("positionStatus", "defined") in ("defined", "preview"):
            row[:] = scale * np.array(point["position"], float)
    if np.isnan(found).all():
        raise InputError(f"{path} holds no points; place some, and save it again")

    def rewritten(moved: Array, _grid: FileGrid | None) -> bytes:
        for (point, scale), position in zip(entries, moved, strict=True):
            if np.isfinite(position).all():
                point["position"] = (position / scale).tolist()
        return (json.dumps(document, indent=4, ensure_ascii=text.isascii()) + "\n").encode(encoding)

    return PointFile(found, rewritten)


def _neuron(path: Path, _asked: _Asked) -> PointFile:
    text, encoding = read_text(path)
    lines, cells, nodes = list(io.StringIO(text, newline="")), {}, []
    for row, line in enumerate(lines):
        if not (content := line.split("#")[0]).strip(" \t\r\n,;"):
            continue
        found = list(_SWC_CELL.finditer(content))
        if len(found) < 7 or found[0][0].endswith(","):
            found = list(_SWC_CELL_BETWEEN_COMMAS.finditer(content))
        try:
            nodes.append([number(found[column][0]) for column in range(7)][2:5])
        except (ValueError, IndexError):
            raise InputError(
                f"line {row + 1} of {path} is no node; "
                "give id, type, x, y, z, radius and parent, or start it with #"
            ) from None
        cells[row] = found[2:5]
    if not nodes:
        raise InputError(f"{path} holds no nodes; check that it is the right file")

    def rewritten(moved: Array, _grid: FileGrid | None) -> bytes:
        out = list(lines)
        for (row, found), point in zip(cells.items(), moved, strict=True):
            for cell, value in zip(found[::-1], point[::-1], strict=True):
                out[row] = f"{out[row][: cell.start()]}{value:.9g}{out[row][cell.end() :]}"
        return "".join(out).encode(encoding)

    return PointFile(_whole(path, np.array(nodes)), rewritten, RAS)


def _freesurfer(path: Path, _asked: _Asked) -> PointFile:
    """Vertices count from the centre of the volume that the file names, and go on doing so."""
    vertices, _, volume = nibabel.freesurfer.read_geometry(path, read_metadata=True)
    to_scanner, data = np.eye(4), path.read_bytes()
    if volume.get("valid", "").startswith("1"):
        axes = np.transpose([volume[f"{axis}ras"] for axis in "xyz"])
        to_scanner = homogeneous(axes @ _SURFACE_AXES.T, volume["cras"])
    start = data.index(b"\n", data.index(b"\n") + 1) + 9  # After two lines and two counts.

    def rewritten(moved: Array, _grid: FileGrid | None) -> bytes:
        stored = move_points(np.linalg.inv(to_scanner), moved).astype(">f4").tobytes()
        return data[:start] + stored + data[start + len(stored) :]

    return PointFile(_whole(path, move_points(to_scanner, vertices)), rewritten)


def _from_surface_space(notes: Mapping[str, str]) -> Array:
    """notes: what FreeSurfer's converter says of the volume's axes and centre."""
    stated = np.array([[float(notes.get(f"VolGeom{c}_{r}", 0)) for c in "XYZC"] for r in "RAS"])
    axes = stated[:, :3] if abs(np.linalg.det(stated[:, :3])) > 0.5 else _SURFACE_AXES
    return homogeneous(axes @ _SURFACE_AXES.T, stated[:, 3])


def _gifti(path: Path, _asked: _Asked) -> PointFile:
    surface = nibabel.load(path)
    if not (arrays := surface.get_arrays_from_intent("NIFTI_INTENT_POINTSET")):
        raise InputError(f"{path} holds no vertices; give the surface, whose data need no carrying")
    # Only FreeSurfer's own coordinates have no name. HCP's keep its notes, and are converted.
    to_scanner = [
        _from_surface_space(array.meta)
        if array.coordsys is None or array.coordsys.dataspace == _UNKNOWN_SPACE
        else np.eye(4)
        for array in arrays
    ]

    def rewritten(moved: Array, _grid: FileGrid | None) -> bytes:
        parts = np.split(moved, np.cumsum([len(array.data) for array in arrays])[:-1])
        for array, part, matrix in zip(arrays, parts, to_scanner, strict=True):
            array.data = move_points(np.linalg.inv(matrix), part).astype(array.data.dtype)
        return surface.to_bytes(mode="force")

    vertices = np.vstack([move_points(m, a.data) for a, m in zip(arrays, to_scanner, strict=True)])
    return PointFile(_whole(path, vertices), rewritten)


def _tck(path: Path, _asked: _Asked) -> PointFile:
    """MRtrix's header may repeat a key and hold any text, so its bytes are kept."""
    data = bytearray(path.read_bytes())
    if not data.startswith(b"mrtrix tracks") or not (end := re.search(rb"\nEND\s", data)):
        raise ValueError("it has no header")
    lines = (line.partition(":") for line in data[: end.start()].decode("latin-1").split("\n"))
    header = {key.strip().lower(): value.strip() for key, _, value in lines}
    dtype = np.dtype(_TCK_TYPES[header.get("datatype", "Float32LE")])
    start = int(header["file"].removeprefix(".")) if "file" in header else end.end()
    count = (len(data) - start) // (3 * dtype.itemsize)
    rows = np.frombuffer(data, dtype, 3 * count, start).reshape(-1, 3)
    if not len(last := np.flatnonzero(np.isinf(rows).all(1))):
        raise EOFError("it ends too soon")
    rows = rows[: last[0]]
    vertices = ~np.isnan(rows).all(1)  # The others part the streamlines.

    def rewritten(moved: Array, _grid: FileGrid | None) -> bytes:
        rows[vertices] = moved
        return bytes(data)

    return PointFile(_whole(path, rows[vertices].astype(float)), rewritten)


def _trk(path: Path, _asked: _Asked) -> PointFile:
    file = nibabel.streamlines.load(path)
    tracts, header = file.tractogram, dict(file.header)

    def rewritten(moved: Array, grid: FileGrid | None) -> bytes:
        if grid is not None:
            header.update(
                voxel_to_rasmm=grid.affine,
                dimensions=grid.shape,
                voxel_sizes=nibabel.affines.voxel_sizes(grid.affine),
                voxel_order="".join(nibabel.aff2axcodes(grid.affine)),
            )
        ends = np.cumsum([len(line) for line in tracts.streamlines], dtype=int)
        lines, out = np.split(moved.astype(np.float32), ends)[:-1], io.BytesIO()
        data = tracts.data_per_streamline, tracts.data_per_point
        type(file)(nibabel.streamlines.Tractogram(lines, *data, np.eye(4)), header).save(out)
        return out.getvalue()

    return PointFile(
        _whole(path, tracts.streamlines.get_data().reshape(-1, 3).astype(float)), rewritten
    )


TABLE = PointFormat("a point table", points.SUFFIXES, _table)
_KINDS = (
    TABLE,
    PointFormat("a Slicer markups file", (".mrk.json", ".json"), _markups, 15),
    PointFormat("an SWC neuron", (".swc",), _neuron, 27),
    PointFormat("a GIFTI surface", (".gii",), _gifti, 8),
    PointFormat("a TRK file", (".trk",), _trk, 3),
    PointFormat("a TCK file", (".tck",), _tck),
)


def kind_of(path: Path) -> PointFormat | None:
    """Return None for what may be an image."""
    if named := [kind for kind in _KINDS if path.name.lower().endswith(kind.suffixes)]:
        return named[0]
    try:
        with path.open("rb") as file:
            surface = file.read(3) == _FREESURFER
    except OSError:
        return None
    return PointFormat("a FreeSurfer surface", (), _freesurfer) if surface else None
