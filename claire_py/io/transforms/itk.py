"""ITK's and ANTs' transforms, as text, MATLAB or HDF5 files, alone or as composites."""

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import Array, homogeneous
from claire_py.io import limits
from claire_py.io.hdf5_files import open_hdf5
from claire_py.io.readers.metaimage import library
from claire_py.io.source import LPS, Source, from_array
from claire_py.io.text import numbers
from claire_py.io.transforms.transform import TransformFile, about_centre

GROUP = "TransformGroup"
_MATRICES = ("affinetransform", "matrixoffsettransformbase")


class _ItkTransform(NamedTuple):
    """kind: in lower case, as in affinetransform_double_3_3."""

    kind: str
    parameters: Array
    fixed: Array


def from_text(path: Path, lines: list[str]) -> TransformFile:
    found: list[dict[str, str]] = []
    for key, _, value in (line.lower().partition(":") for line in lines):
        found += [{}] * (key.strip() == "transform")
        if found:
            found[-1][key.strip()] = value.strip()
    return _composed(
        path,
        [
            _ItkTransform(
                one["transform"], numbers(one["parameters"]), numbers(one["fixedparameters"])
            )
            for one in found
            if not one["transform"].startswith("composite")
        ],
        found[0]["transform"].startswith("composite"),
    )


def from_matlab(path: Path) -> TransformFile:
    from scipy.io import loadmat

    entries = loadmat(path)
    kind = next(name for name in entries if "Transform" in name)
    return _composed(
        path, [_ItkTransform(kind.lower(), entries[kind].ravel(), entries["fixed"].ravel())]
    )


def from_hdf5(path: Path) -> TransformFile:
    entries, composite = [], False
    with open_hdf5(path) as file:
        for number in range(len(file[GROUP])):
            # Older versions of ITK spelt these names without an s.
            data = {
                key.replace("Tranf", "Transf"): d for key, d in file[GROUP][str(number)].items()
            }
            if (kind := data["TransformType"][0].decode().lower()).startswith("composite"):
                composite = True
                continue
            parameters, fixed = data["TransformParameters"], data["TransformFixedParameters"]
            limits.require_memory(path, (parameters.size + fixed.size,), 8)
            entries.append(_ItkTransform(kind, parameters[:], fixed[:]))
    return _composed(path, entries, composite)


def _composed(path: Path, entries: list[_ItkTransform], composite: bool = False) -> TransformFile:
    if len(entries) > 1 and not composite:
        raise InputError(f"{path} lists {len(entries)} separate transforms; give one of them")
    parts = [_part(path, entry, i if composite else None) for i, entry in enumerate(entries)]
    flat = re.search(r"_2(_2)?$", entries[0].kind)
    return TransformFile("ITK transform", parts[::-1], 2 if flat else 3)  # The last acts first.


def _part(path: Path, entry: _ItkTransform, number: int | None) -> Array | Source:
    """number: its place in a composite."""
    kind, parameters, fixed = entry
    if kind.startswith(_MATRICES):
        n = {6: 2, 12: 3}[len(parameters)]
        linear, shift = np.split(parameters.astype(float), [n * n])
        return about_centre(linear.reshape(n, n), shift, fixed.reshape(n).astype(float))
    if "displacementfieldtransform" in kind:
        return _field(path, parameters, fixed)
    sitk = library(path)
    transform = sitk.ReadTransform(str(path))
    if number is not None:
        transform = sitk.CompositeTransform(transform).GetNthTransform(number)
    if not transform.IsLinear():
        raise InputError(
            f"{path} holds a {kind.split('_')[0]}; "
            "give its displacement field, which antsApplyTransforms writes with -o [FIELD,1]"
        )
    n = transform.GetDimension()
    images = np.array([transform.TransformPoint(point.tolist()) for point in np.eye(n + 1, n)])
    return about_centre((images[:n] - images[n]).T, images[n], np.zeros(n))


def _field(path: Path, parameters: Array, fixed: Array) -> Source:
    n, affine = {10: 2, 18: 3}[len(fixed)], homogeneous()
    size, origin, spacing, direction = np.split(fixed, [n, 2 * n, 3 * n])
    affine[:n, :n], affine[:n, 3] = direction.reshape(n, n) * spacing, origin
    steps = parameters.reshape(*size[::-1].astype(int), n)
    return replace(from_array(str(path), steps, "zyxc"[-steps.ndim :], LPS @ affine), vectors="LPS")
