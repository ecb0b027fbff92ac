"""Zarr and OME-Zarr, at the finest scale."""

from pathlib import Path

import numpy as np

from claire_py.io.extras import optional
from claire_py.io.source import MILLIMETRES, Source, on_lattice


def is_store(path: Path) -> bool:
    return any((path / name).exists() for name in (".zattrs", ".zarray", "zarr.json"))


def read(path: Path) -> Source:
    node = optional("zarr", path).open(str(path), mode="r")
    if hasattr(node, "shape"):
        return on_lattice(path, node, "tczyx"[-node.ndim :])
    scales = node.attrs.get("ome", node.attrs)["multiscales"][0]
    finest = scales["datasets"][0]
    array = node[finest["path"]]
    described = [a if isinstance(a, dict) else {"name": a} for a in scales.get("axes", "tczyx")]
    axes = "".join(axis["name"][0].lower() for axis in described)
    spacing, origin = np.ones(len(axes)), np.zeros(len(axes))
    for step in finest.get("coordinateTransformations", []) + scales.get(
        "coordinateTransformations", []
    ):
        spacing, origin = (
            spacing * step.get("scale", 1),
            origin * step.get("scale", 1) + step.get("translation", 0),
        )
    units = np.array([MILLIMETRES.get(axis.get("unit", "mm"), 1.0) for axis in described])
    size, corner = (dict(zip(axes, values * units, strict=True)) for values in (spacing, origin))
    return on_lattice(
        path, array, axes, [size.get(a, 1.0) for a in "xyz"], [corner.get(a, 0.0) for a in "xyz"]
    )
