"""FreeSurfer's LTA files, which take the moving image, their source, to the fixed one."""

import re
from pathlib import Path

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import Array, homogeneous
from claire_py.io.text import numbers
from claire_py.io.transforms.transform import TransformFile

MARK = re.compile(r"^\s*nxforms\s*=", re.MULTILINE)
_VOXELS, _RAS = "0", "1"


def read(path: Path, lines: list[str]) -> TransformFile:
    start = next(i for i, line in enumerate(lines) if line.split() == ["1", "4", "4"])
    header, matrix = _entries(lines[:start]), np.array(list(map(numbers, lines[start + 1 :][:4])))
    if header["type"] not in (_VOXELS, _RAS) or header["nxforms"] != "1":
        raise InputError(
            f"{path} is not one matrix between voxels or RAS; use lta_convert --outlta"
        )
    if not np.allclose(matrix[3], (0, 0, 0, 1), atol=1e-5):
        raise ValueError("its matrix is not affine")
    matrix[3] = 0, 0, 0, 1
    if header["type"] == _VOXELS:
        source, target = (_affine(lines, f"{side} volume info") for side in ("src", "dst"))
        matrix = target @ matrix @ np.linalg.inv(source)
    return TransformFile("FreeSurfer LTA", [np.linalg.inv(matrix)])


def _entries(lines: list[str]) -> dict[str, str]:
    return {key.strip(): value.strip() for key, _, value in (line.partition("=") for line in lines)}


def _affine(lines: list[str], title: str) -> Array:
    volume = _entries(lines[lines.index(title) + 1 :][:8])
    if volume["valid"] != "1":
        raise ValueError(f"its {title} is not valid")
    steps = np.transpose([numbers(volume[f"{axis}ras"]) for axis in "xyz"])
    steps = steps * numbers(volume["voxelsize"])
    return homogeneous(steps, numbers(volume["cras"]) - steps @ numbers(volume["volume"]) / 2)
