"""Files that are carried as points: tables, surfaces, neurons and tracts."""

import io
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import nibabel
import numpy as np

from claire_py.errors import ClaireError, InputError
from claire_py.geometry import Array, FileGrid, homogeneous, move_points
from claire_py.io import points
from claire_py.io.source import unreadable
from claire_py.io.text import number, read_text
from claire_py.io.writing import SUFFIXES

_FREESURFER = b"\xff\xff\xfe"
_SURFACE_AXES = np.array([[-1, 0, 0], [0, 0, 1], [0, -1, 0]])  # Of a conformed volume: L, I, A.
_SCANNER = 1
_SWC_CELL = re.compile(r"[^\s;]+")
_SWC_CELL_BETWEEN_COMMAS = re.compile(r"[^\s,]+")


class Shape(NamedTuple):
    """points: (n, 3), in RAS mm.

    rewritten(points, grid) returns the file with other points, which lie in the space of `grid`.
    """

    points: Array
    rewritten: Callable[[Array, FileGrid | None], bytes]


class Kind(NamedTuple):
    """suffixes: those that its files may have; with none, it is told by its content."""

    title: str
    suffixes: tuple[str, ...]
    reader: Callable[[Path, bool], Shape]

    def suits(self, output: Path) -> bool:
        name = output.name.lower()
        others = (*SUFFIXES, *(suffix for kind in _KINDS for suffix in kind.suffixes))
        return name.endswith(self.suffixes) if self.suffixes else not name.endswith(others)

    def read(self, path: Path, planar: bool) -> Shape:
        """planar: a table may leave out z."""
        if not path.is_file():
            raise InputError(f"{path} does not exist; check the path")
        try:
            with warnings.catch_warnings(action="ignore"):
                shape = self.reader(path, planar)
        except (ClaireError, MemoryError):
            raise
        except Exception as error:  # nibabel has many kinds for a damaged file.
            raise unreadable(str(path), error, self.title) from error
        if not np.isfinite(shape.points).all():
            raise InputError(f"{path} has coordinates that are not numbers; remove those points")
        return shape


def _table(path: Path, planar: bool) -> Shape:
    table = points.read_points(path, planar)
    return Shape(table.points, lambda moved, _: table.with_points(moved))


def _neuron(path: Path, _planar: bool) -> Shape:
    text, encoding = read_text(path)
    lines, cells, nodes = text.splitlines(keepends=True), {}, []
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

    return Shape(np.array(nodes), rewritten)


def _freesurfer(path: Path, _planar: bool) -> Shape:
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

    return Shape(move_points(to_scanner, vertices), rewritten)


def _gifti(path: Path, _planar: bool) -> Shape:
    surface = nibabel.load(path)
    if not (arrays := surface.get_arrays_from_intent("NIFTI_INTENT_POINTSET")):
        raise InputError(f"{path} holds no vertices; give the surface, whose data need no carrying")
    # FreeSurfer's converter leaves the centre of its volume to be added.
    centres = [
        np.array([float(array.meta.get(f"VolGeomC_{axis}", 0)) for axis in "RAS"])
        * (array.coordsys is None or array.coordsys.dataspace != _SCANNER)
        for array in arrays
    ]

    def rewritten(moved: Array, _grid: FileGrid | None) -> bytes:
        parts = np.split(moved, np.cumsum([len(array.data) for array in arrays])[:-1])
        for array, part, centre in zip(arrays, parts, centres, strict=True):
            array.data = (part - centre).astype(array.data.dtype)
        return surface.to_bytes(mode="force")

    return Shape(np.vstack([a.data + c for a, c in zip(arrays, centres, strict=True)]), rewritten)


def _tracts(path: Path, _planar: bool) -> Shape:
    file = nibabel.streamlines.load(path)
    tracts, header = file.tractogram, dict(file.header)

    def rewritten(moved: Array, grid: FileGrid | None) -> bytes:
        if grid is not None and isinstance(file, nibabel.streamlines.TrkFile):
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

    return Shape(tracts.streamlines.get_data().reshape(-1, 3).astype(float), rewritten)


_KINDS = (
    Kind("a point table", points.SUFFIXES, _table),
    Kind("an SWC neuron", (".swc",), _neuron),
    Kind("a GIFTI surface", (".gii",), _gifti),
    Kind("a TRK file", (".trk",), _tracts),
    Kind("a TCK file", (".tck",), _tracts),
)


def kind_of(path: Path) -> Kind | None:
    """Return None for what may be an image."""
    if named := [kind for kind in _KINDS if path.suffix.lower() in kind.suffixes]:
        return named[0]
    try:
        with path.open("rb") as file:
            surface = file.read(3) == _FREESURFER
    except OSError:
        return None
    return Kind("a FreeSurfer surface", (), _freesurfer) if surface else None
