"""Zarr, and OME-Zarr up to version 0.5."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NotRequired, TypedDict

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import homogeneous
from claire_py.io import limits
from claire_py.io.extras import optional
from claire_py.io.lattice import Lattice, VoxelStep, unnamed_axes
from claire_py.io.readers import ome
from claire_py.io.source import LPS, Source, StoredLevel

if TYPE_CHECKING:
    from zarr import Array, Group

OURS = "claire-py"
"""The attribute for what OME-Zarr cannot state: directions, colour, vectors and tensors."""

_KINDS = {"time": "t", "channel": "c"}


class _Move(TypedDict, total=False):
    scale: list[float]
    translation: list[float]


class _Dataset(TypedDict):
    path: str
    coordinateTransformations: NotRequired[list[_Move]]


class _Scales(TypedDict):
    datasets: list[_Dataset]
    axes: NotRequired[list[str | dict[str, str]]]
    coordinateTransformations: NotRequired[list[_Move]]


def is_store(path: Path) -> bool:
    return any((path / name).exists() for name in (".zattrs", ".zarray", ".zgroup", "zarr.json"))


def read(path: Path) -> Source:
    node = _open(path)
    if hasattr(node, "shape"):
        return _level(path, node)
    if "multiscales" in _attributes(node):
        return _scale(path, node, str(path))
    inside = _images_in(path, 3)
    if "bioformats2raw.layout" not in _attributes(node) and len(inside) != 1:
        example = f", as in {inside[0]}" if inside else ""
        raise InputError(f"{path} is a group of {len(inside)} images; give one of them{example}")
    source = replace(read(inside[0]), name=str(path))
    if len(inside) == 1:
        return source
    return source.noting(f"holds {len(inside)} images; used {inside[0]}. The next is {inside[1]}")


def _open(path: Path) -> "Array | Group":
    return optional("zarr", path).open(str(path), mode="r")


def _attributes(node: "Array | Group") -> Mapping:
    return node.attrs.get("ome", node.attrs)


def _images_in(path: Path, depth: int) -> list[Path]:
    found = []
    for folder in sorted(filter(is_store, path.iterdir()), key=lambda p: (len(p.name), p.name)):
        if hasattr(node := _open(folder), "shape") or "multiscales" in _attributes(node):
            found.append(folder)
        elif depth > 1:
            found += _images_in(folder, depth - 1)
    return found


def _level(path: Path, array: "Array") -> Source:
    """An array that is one scale of an image has its axes and its size in a group above it."""
    name, path = str(path), path.absolute()
    for above in filter(is_store, path.parents[:2]):
        scales = _attributes(group := _open(above)).get("multiscales")
        for level in scales[0]["datasets"] if scales else []:
            if above / level["path"] == path:
                return _scale(above, group, name, level)
    limits.require_chunks(path, array.shape, array.dtype.itemsize)
    names = array.attrs.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None)
    if names and {"x", "y"} <= {str(name).lower() for name in names}:
        return Lattice(array, _named([{"name": str(one)} for one in names])).source(name)
    axes = "tczyx"[-array.ndim :]
    notes = [unnamed_axes(axes)] * (array.ndim > 3)
    return Lattice(array, axes, notes=notes).source(name)


def _scale(path: Path, group: "Group", name: str, level: _Dataset | None = None) -> Source:
    """Return one scale, with the coarser ones, and with what we state beside the standard."""
    source, stated = _image(path, group, level).source(name), group.attrs.get(OURS, {})
    grid, datasets = source.file_grid, _attributes(group)["multiscales"][0]["datasets"]

    def coarser() -> list[StoredLevel]:
        found = []
        for other in (_image(path, group, one).source(name) for one in datasets):
            places = np.linalg.solve(grid.affine, other.file_grid.affine)
            flat = np.equal(grid.shape, 1)
            steps, first = np.where(flat, 1, places.diagonal()[:3]), places[:3, 3] * ~flat
            shape = other.file_grid.shape
            covers = (np.abs(steps * shape - grid.shape) <= 2 * steps).all()
            if covers and shape != grid.shape and other.volumes == source.volumes:
                found.append(
                    StoredLevel(shape, other.read, tuple(steps), tuple(first), other.grain)
                )
        return found

    placed = grid
    if "directions" in stated:
        finest = _image(path, group).source(name).file_grid.affine
        turn = np.array(stated["directions"], float) @ LPS[:3, :3]
        move = homogeneous(turn, stated["origin"] - turn @ finest[:3, 3])
        placed = replace(grid, affine=move @ grid.affine)
    return replace(
        source,
        file_grid=placed,
        levels=coarser,
        oriented="directions" in stated,
        colour=bool(stated.get("colour")) and source.channels in (3, 4),
        vectors=stated.get("vectors"),
        tensors=bool(stated.get("tensors")),
    )


def _image(path: Path, group: "Group", level: _Dataset | None = None) -> Lattice:
    attributes = _attributes(group)
    scales: _Scales = attributes["multiscales"][0]
    if "coordinateSystems" in scales:
        raise InputError(f"{path} is OME-Zarr of a version after 0.5; save it as version 0.5")
    level = level or scales["datasets"][0]
    array = _open(path / level["path"])
    limits.require_chunks(path / level["path"], array.shape, array.dtype.itemsize)
    given = scales.get("axes") or list("tczyx"[-array.ndim :])
    described = [axis if isinstance(axis, dict) else {"name": axis} for axis in given]
    axes, sizes, corner = _named(described), np.ones(len(given)), np.zeros(len(given))
    moves = level.get("coordinateTransformations", []) + scales.get("coordinateTransformations", [])
    for move in moves:
        scale = move.get("scale", 1)
        sizes, corner = sizes * scale, corner * scale + move.get("translation", 0)
    steps = {
        axis: VoxelStep(float(size), about.get("unit") or "", float(origin))
        for axis, about, size, origin in zip(axes, described, sizes, corner, strict=True)
    }
    names = [one.get("label", "") for one in attributes.get("omero", {}).get("channels", [])]
    if not any(steps[axis].unit for axis in "xyz" if axis in steps):
        finest = _open(path / scales["datasets"][0]["path"])
        coarser = dict(zip(axes, np.divide(finest.shape, array.shape).round(), strict=True))
        for axis, step in _converted(path).items():
            steps[axis] = step._replace(size=step.size * coarser.get(axis, 1))
    return Lattice(array, axes, steps, channel_names=names)


def _converted(path: Path) -> dict[str, VoxelStep]:
    """bioformats2raw keeps the original's metadata beside its numbered images."""
    path = path.absolute()
    if not path.name.isdigit() or not (xml := path.parent / "OME" / "METADATA.ome.xml").is_file():
        return {}
    images = ome.images_of(xml.read_bytes())[int(path.name) :]
    return images[0].steps if images else {}


def _named(described: list[dict[str, str]]) -> str:
    """Spatial axes with other names than x, y and z count as z, y, x."""
    names = [axis["name"].lower() for axis in described]
    kinds = [axis.get("type") for axis in described]
    spatial = [i for i, kind in enumerate(kinds) if kind == "space" or names[i] in ("x", "y", "z")]
    letters = [names[i] for i in spatial]
    if not set(letters) <= set("xyz"):
        letters = list("zyx"[-len(spatial) :])
    found = dict(zip(spatial, letters, strict=True))
    return "".join(
        found.get(i) or _KINDS.get(kind or "") or ("c" if name.startswith("c") else "t")
        for i, (name, kind) in enumerate(zip(names, kinds, strict=True))
    )
