"""elastix's TransformParameters files, with those that they start from."""

import math
import re
from pathlib import Path, PureWindowsPath

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import Array, rotation
from claire_py.io.text import numbers, read_text
from claire_py.io.transforms.transform import TransformFile, about_centre

MARK = re.compile(r'^\s*\(Transform\s+"', re.MULTILINE)
_ENTRY = re.compile(r'^\s*\((\w+)\s+((?:"[^"\n]*"|[^)\n])*)\)', re.MULTILINE)
_EARLIER = ("InitialTransformParameterFileName", "InitialTransformParametersFileName")


def read(path: Path) -> TransformFile:
    matrix, dimension = _whole(path, [])
    return TransformFile("elastix transform", [matrix], dimension)


def _whole(path: Path, later: list[Path]) -> tuple[Array, int]:
    if path.resolve() in later:
        raise InputError(f"{path} starts from itself; correct its {_EARLIER[0]}")
    text = read_text(path)[0].replace("\r", "\n")
    entries = {key: value.strip(' \t"') for key, value in _ENTRY.findall(text)}
    if entries.get("UseDirectionCosines") == "false":
        raise InputError(
            f"{path} ignores its images' directions; run elastix with UseDirectionCosines"
        )
    matrix, dimension = _own(path, entries)
    name = next((entries[key] for key in _EARLIER if key in entries), "NoInitialTransform")
    if name == "NoInitialTransform":
        return matrix, dimension
    # The name is as elastix was given it, perhaps on another computer.
    places = path.parent / name, path.parent / PureWindowsPath(name).name, Path(name)
    if (found := next(filter(Path.is_file, places), None)) is None:
        raise InputError(f"{path} starts from {name}, which is missing; put it in the same folder")
    first = _whole(found, [*later, path.resolve()])[0]
    added = entries.get("HowToCombineTransforms") == "Add"
    return matrix + first - np.eye(4) if added else matrix @ first, dimension


def _own(path: Path, entries: dict[str, str]) -> tuple[Array, int]:
    kind = entries["Transform"].removesuffix("Transform")
    if kind not in ("Translation", "Euler", "Similarity", "Affine"):
        raise InputError(
            f"{path} holds elastix's {entries['Transform']}; "
            "give the field that `transformix -def all` writes"
        )
    values = numbers(entries["TransformParameters"])
    if kind == "Translation":
        return about_centre(np.eye(len(values)), values, np.zeros_like(values)), len(values)
    n = len(centre := numbers(entries["CenterOfRotationPoint"]))
    if kind == "Affine":
        linear, shift = values[: n * n].reshape(n, n), values[n * n :]
    elif n == 2:
        scale, angle, *_ = values if kind == "Similarity" else (1, *values)
        linear = scale * rotation(np.array([0, 0, angle]))[:2, :2]
        shift = values[1 + (kind != "Euler") :]
    elif kind == "Euler":
        x, y, z = map(rotation, np.diag(values[:3]))
        linear, shift = z @ y @ x if entries.get("ComputeZYX") == "true" else z @ x @ y, values[3:]
    else:
        sine = float(np.linalg.norm(values[:3]))  # Of half the angle: a unit quaternion's.
        turn = rotation(values[:3] * 2 * math.asin(min(sine, 1)) / (sine or 1))
        linear, shift = values[6] * turn, values[3:6]
    return about_centre(linear, shift.reshape(n), centre), n
