"""HDF5 with an image, of which each rank reads its own part."""

import json
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from claire_py.errors import InputError
from claire_py.io import limits, parts
from claire_py.io.hdf5_files import in_file, open_hdf5
from claire_py.io.lattice import Lattice, VoxelStep, unnamed_axes
from claire_py.io.source import Source, from_array


def read(path: Path, part: str = "") -> Source:
    name, notes = parts.named(path, part), list[str]()
    with open_hdf5(path) as file:
        dataset = _chosen(path, file, part.strip("/"))
        _require_stored(path, dataset)
        attributes, (axes, steps) = dict(dataset.attrs), _axes(dataset, notes)
        array = in_file(path, dataset)
    if "affine" in attributes:
        placed = from_array(name, array, axes, np.array(attributes["affine"], float))
        return replace(placed, unit="mm")
    for axis, size in zip("xyz", attributes.get("element_size_um", ())[::-1], strict=False):
        steps[axis] = VoxelStep(float(size), "µm")
    return Lattice(array, axes, steps, notes=notes).source(name)


def _chosen(path: Path, file: h5py.File, part: str) -> h5py.Dataset:
    names: list[str] = []
    file.visit(names.append)
    found = {
        name: " x ".join(map(str, file[name].shape))
        for name in names
        if getattr(file[name], "ndim", 0) in (2, 3, 4, 5) and file[name].shape != (4, 4)
    }
    if not found:
        raise InputError(f"{path} holds no image; give a file with a dataset of 2 to 5 axes")
    if (chosen := part or ("data" if len(found) > 1 else next(iter(found)))) not in found:
        raise parts.unchosen(path, part, "images", found)
    return file[chosen]


def _require_stored(path: Path, dataset: h5py.Dataset) -> None:
    if dataset.is_virtual:
        for source in dataset.virtual_sources():
            if source.file_name != "." and not (path.parent / source.file_name).exists():
                raise InputError(
                    f"{path} refers to {source.file_name}, which is missing; restore it"
                )
    elif not dataset.external:
        limits.require_chunks(path, dataset.shape, dataset.dtype.itemsize)


def _axes(dataset: h5py.Dataset, notes: list[str]) -> tuple[str, dict[str, VoxelStep]]:
    """ilastik names them in `axistags`, and others by HDF5's own labels."""
    keys, steps = [axis.label.lower() for axis in dataset.dims], {}
    if "axistags" in dataset.attrs:
        tags = json.loads(dataset.attrs["axistags"])["axes"]
        keys = [tag["key"] for tag in tags]
        steps = {
            t["key"]: VoxelStep(float(t.get("resolution", 0)), t.get("unit", "")) for t in tags
        }
    if {"x", "y"} <= set(keys):
        return "".join(k if k in ("x", "y", "z") else "tc"[k[:1] == "c"] for k in keys), steps
    axes = "tczyx" if dataset.ndim == 5 else "tzyx"[-dataset.ndim :]
    notes += [unnamed_axes(axes)] * (dataset.ndim > 3)
    return axes, steps
