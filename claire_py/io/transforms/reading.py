"""Tells a transform file by its content, and reads it."""

import re
from pathlib import Path

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import Array
from claire_py.io.hdf5_files import has_entry
from claire_py.io.matrices import is_invertible
from claire_py.io.source import Source, in_use
from claire_py.io.text import numbers, read_text
from claire_py.io.transforms import elastix, freesurfer, itk
from claire_py.io.transforms.transform import TransformFile

_ITK_MARK = re.compile(r"^\s*Transform\s*:", re.MULTILINE | re.IGNORECASE)


class NoTransformError(InputError):
    """The file is of none of the kinds."""


def is_itk_hdf5(path: Path) -> bool:
    return has_entry(path, itk.GROUP)


def read_transform(path: Path, convention: str | None = None) -> TransformFile:
    """convention: whose it is, if it should be a bare matrix."""
    if not path.is_file():
        raise InputError(f"{path} does not exist; check the path")
    try:
        transform = _read(path, convention)
    except BlockingIOError as error:
        raise in_use(path) from error
    except InputError:
        raise
    except (ValueError, KeyError, IndexError, StopIteration, RuntimeError, OSError) as error:
        raise NoTransformError(
            f"{path} is damaged or is not a linear transform; give one of ITK, ANTs, elastix, "
            "FreeSurfer, FSL, AFNI, NiftyReg or greedy, an ITK field, or a result folder"
        ) from error
    # greedy reads and writes ITK's files too.
    if convention and not transform.convention and convention not in ("itk", "greedy"):
        raise InputError(
            f"{path} is no bare matrix, but says what it is; do not call it {convention}"
        )
    if not all(isinstance(part, Source) or is_invertible(part) for part in transform.parts):
        raise InputError(f"the matrix in {path} cannot be inverted; give another")
    return transform


def _read(path: Path, convention: str | None) -> TransformFile:
    with path.open("rb") as file:
        start = file.read(64)
    if start.startswith(b"\x89HDF"):
        return itk.from_hdf5(path)
    if b"Transform" in start[20:] and b"\0" in start[:20]:
        return itk.from_matlab(path)
    try:
        text = read_text(path)[0].replace("\r", "\n")
    except InputError as error:
        raise ValueError("no text") from error
    lines = [bare for line in text.splitlines() if (bare := line.split("#")[0].strip())]
    if elastix.MARK.search(text):
        return elastix.read(path)
    if freesurfer.MARK.search(text):
        return freesurfer.read(path, lines)
    if _ITK_MARK.search(text):
        return itk.from_text(path, lines)
    return _bare(path, np.array([numbers(line) for line in lines]), convention)


def _bare(path: Path, rows: Array, convention: str | None) -> TransformFile:
    if rows.ndim == 2 and rows.shape[1] == 12 and len(rows) > 1:
        raise InputError(f"{path} holds {len(rows)} matrices; give the row of one volume")
    if path.suffix.lower() == ".1d" or rows.shape == (1, 12):
        convention = convention or "afni"
    if convention == "afni" and rows.size == 12:
        rows = np.vstack([rows.reshape(3, 4), (0, 0, 0, 1)])
    flat = rows.shape == (3, 3) and convention in ("greedy", "itk")
    if flat:
        rows = np.insert(np.insert(rows, 2, 0, axis=1), 2, (0, 0, 1, 0), axis=0)
    if rows.shape != (4, 4) or not np.allclose(rows[3], (0, 0, 0, 1)):
        raise ValueError("not a homogeneous matrix")
    return TransformFile("bare matrix", [rows], 3 - flat, convention or "fsl", convention is None)
