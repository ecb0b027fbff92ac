"""NRRD, through pynrrd, placed as ITK places it but in the unit that it states."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from claire_py.geometry import Array
from claire_py.io import limits, units
from claire_py.io.extras import optional
from claire_py.io.lattice import Lattice, VoxelStep
from claire_py.io.readers.metaimage import as_itk_sees, library
from claire_py.io.source import LPS, Source, from_array

_SPATIAL = ("domain", "space", "???", "none")
_SERIES = ("list", "time")
_COLOURS = ("rgb-color", "rgba-color", "3-color", "4-color")
_TO_RAS = {"ras": (1, 1, 1), "las": (-1, 1, 1)}
_PACKING = {"gz": limits.DEFLATE, "gzip": limits.DEFLATE, "bz2": 1e8, "bzip2": 1e8}
_TEXT = ("ascii", "text", "txt")
_SIZES = {1: ("char", "int8"), 2: ("short", "int16"), 8: ("double", "long", "int64")}


def read(path: Path) -> Source:
    header, length, listed = _header(path)
    array = _voxels(path, header, length, listed)
    kinds = [kind.lower() for kind in header.get("kinds", ["domain"] * len(array.shape))]
    axes = _axes(header, kinds)
    if "space directions" in header:
        source = _oriented(path, array, axes, header)
    else:
        source = Lattice(array, axes, _steps(header, axes)).source(path)
    if source.channels > 1 and source.frames == 1 and "vector" in kinds[axes.index("c")]:
        return as_itk_sees(source)
    colour = source.channels in (3, 4) and bool(set(kinds) & set(_COLOURS))
    return replace(source, colour=colour, lists_vectors=True)


def _header(path: Path) -> tuple[Mapping, int, bool]:
    """Return it, its length, and whether a list of data files ends it."""
    with path.open("rb") as file:
        raw = list(itertools.takewhile(bytes.strip, iter(lambda: file.readline(1 << 20), b"")))
        length = file.tell()
    lines = []
    for line in raw:  # pynrrd would drop what is not ASCII, and so turn µm into m.
        text = line.decode(errors="replace")
        lines.append(line.decode("latin-1") if "\ufffd" in text else text)
        if listed := text.replace(" ", "").startswith("datafile:LIST"):
            break
    return optional("nrrd", path).read_header(lines), length, bool(raw) and listed


def _voxels(path: Path, header: Mapping, length: int, listed: bool) -> Array:
    nrrd, shape = optional("nrrd", path), tuple(int(n) for n in header["sizes"])
    apart, encoding = header.get("data file", header.get("datafile")), header["encoding"].lower()
    limits.require_memory(path, shape, 1)
    if listed or "%" in (apart or "") or encoding == "hex":  # Forms that pynrrd lacks.
        sitk = library(path)
        return sitk.GetArrayFromImage(sitk.ReadImage(str(path))).T.reshape(shape, order="F")
    itemsize = next(
        (size for size, words in _SIZES.items() if any(word in header["type"] for word in words)), 4
    )
    stored = (path.parent / apart).stat().st_size if apart else path.stat().st_size - length
    room = stored * _PACKING.get(encoding, 1)
    limits.require_length(path, shape, 1 if encoding in _TEXT else itemsize, room)
    limits.require_memory(path, shape, itemsize)
    with path.open("rb") as file:
        file.seek(length)
        return nrrd.read_data(header, file, str(path))


def _axes(header: Mapping, kinds: list[str]) -> str:
    labels = [label.lower() for label in header.get("labels", [""] * len(kinds))]
    directions = header.get("space directions", np.zeros((len(kinds), 1)))
    spatial, axes = iter("xyz"), ""
    for kind, label, direction in zip(kinds, labels, directions, strict=True):
        if label in ("c", "channel", "channels") or kind not in _SPATIAL + _SERIES:
            axes += "c"
        elif kind in _SERIES or direction is None or np.isnan(direction).any():
            axes += "t"
        else:
            axes += next(spatial, "t")
    return axes


def _oriented(path: Path, array: Array, axes: str, header: Mapping) -> Source:
    affine, notes = np.eye(4), list[str]()
    for column, axis in enumerate("xyz"):
        if axis in axes:
            direction = header["space directions"][axes.index(axis)][:3]
            affine[: len(direction), column] = direction
    origin = np.nan_to_num(header.get("space origin", np.zeros(3))[:3])
    affine[: len(origin), 3] = origin
    stated = header.get("space units", [])[:3]
    for row, unit in enumerate(stated):
        affine[row] *= units.in_millimetres(unit or "mm", notes)
    if "z" not in axes and affine[2, :2].any():
        normal = np.cross(affine[:3, 0], affine[:3, 1])
        affine[:3, 2] = normal / np.sqrt(np.linalg.norm(normal))
    words = header.get("space", "").lower().split("-")
    space = words[0] if len(words) == 1 else "".join(word[0] for word in words)
    affine[:3] *= np.c_[list(_TO_RAS.get(space[:3], LPS.diagonal()[:3]))]
    source = from_array(str(path), array, axes, affine, assumptions=notes)
    return replace(source, unit=(*stated, "")[0])


def _steps(header: Mapping, axes: str) -> dict[str, VoxelStep]:
    def of_axes(key: str, default: object) -> list:
        return list(header.get(key, [default] * len(axes)))

    steps = {}
    for axis, size, unit, low, centring in zip(
        axes,
        of_axes("spacings", np.nan),
        of_axes("units", ""),
        of_axes("axis mins", np.nan),
        of_axes("centerings", "cell"),
        strict=True,
    ):
        origin = np.nan_to_num(low + size / 2 * (centring != "node"))
        steps[axis] = VoxelStep(float(size), unit or "mm", float(origin))
    return steps
