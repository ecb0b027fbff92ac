"""A folder of TIFF files or pictures, whose names number the slices, channels and frames."""

import functools
import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import Array
from claire_py.io.arrays import Stacked
from claire_py.io.lattice import Lattice
from claire_py.io.readers import picture, tiff
from claire_py.io.source import Sliceable, Source, blaming

_KEPT_BYTES = 16 << 20  # Of slices, since each of their channels is asked for by itself.
_NUMBER = re.compile(r"\d+")
_WORD_BEFORE = re.compile(r"([a-z]*)[\W_]*$")
_WORDS = dict.fromkeys(("c", "ch", "chan", "channel"), "c") | dict.fromkeys(
    ("t", "tp", "time"), "t"
)


def read(path: Path) -> Source:
    files = sorted(
        file
        for file in path.iterdir()
        if file.name.lower().endswith(tiff.SUFFIXES + picture.SUFFIXES)
        and not file.name.startswith(".")
    )
    if not files:
        raise InputError(f"{path} is a folder with no DICOM files and no slices; give an image")
    if len(files) == 1 or (_is_tiff(files[0]) and tiff.spans_files(files[0])):
        return _stated(files[0]).source(path)
    first, notes = _stated(files[0]), list[str]()
    axes, places = _places(path, files, "z" in first.axes, notes)
    by_place = dict(zip(map(tuple, places.tolist()), files, strict=True))

    @functools.lru_cache(_KEPT_BYTES // (math.prod(first.array.shape) * first.array.dtype.itemsize))
    def load(place: tuple[int, ...]) -> Sliceable:
        found = _stated(by_place[place])
        if not _alike(found, first):
            raise InputError(
                f"{by_place[place]} differs from {files[0].name} in size, type or palette; "
                "keep only the slices of one image in the folder"
            )
        return found.array

    shape = (*(places.max(0) + 1).tolist(), *first.array.shape)
    array = Stacked(shape, first.array.dtype, len(axes), load)
    colour = first.colour and "c" not in axes
    whole = replace(first, array=array, axes=axes + first.axes, colour=colour)
    source = replace(whole, notes=[*first.notes, *notes]).source(path)
    return replace(source, cached_bytes=_KEPT_BYTES)


def _alike(a: Lattice, b: Lattice) -> bool:
    if (a.array.shape, a.array.dtype) != (b.array.shape, b.array.dtype):
        return False
    if a.palette is None or b.palette is None:
        return a.palette is b.palette
    used = np.unique(np.asarray(a.array))
    return np.array_equal(a.palette[used], b.palette[used])


def _is_tiff(file: Path) -> bool:
    return file.name.lower().endswith(tiff.SUFFIXES)


def _stated(file: Path) -> Lattice:
    with blaming(file):
        return tiff.stated(file) if _is_tiff(file) else picture.stated(file)


def _places(path: Path, files: list[Path], solid: bool, notes: list[str]) -> tuple[str, Array]:
    """Return the axes that the names count along, and each file's place on them."""
    words = _NUMBER.split(files[0].stem.lower())
    for file in files:
        if _NUMBER.split(file.stem.lower()) != words:
            raise InputError(
                f"{file.name} and {files[0].name} in {path} are not named as one series; "
                "keep only the numbered slices of one image in the folder"
            )
    numbers = np.array([[float(n) for n in _NUMBER.findall(file.stem)] for file in files])
    counted: dict[str, list[int]] = {}
    for column in np.flatnonzero(np.ptp(numbers, axis=0)):
        word = _WORD_BEFORE.findall(words[column])[0]
        counted.setdefault(_WORDS.get(word, "t" if solid else "z"), []).append(column)
    places = []
    for axis, columns in counted.items():
        values, place = np.unique(numbers[:, columns], axis=0, return_inverse=True)
        places.append(place.ravel())
        distinct = [column for column in values.T if len(set(column)) == len(column)]
        if not distinct:
            raise InputError(
                f"the names in {path} count in several ways; keep one stack in the folder, "
                "or put z, c or t before each number"
            )
        jumps = np.diff(distinct[0])
        if axis == "z" and (jumps != jumps[0]).any():
            after = files[int(np.argmax(place.ravel() == np.abs(jumps).argmax()))].name
            notes.append(f"may lack slices, as its numbers jump after {after}; spaced them evenly")
    found = np.array(places, int).reshape(-1, len(files)).T
    if not math.prod(found.max(0) + 1) == len(np.unique(found, axis=0)) == len(files):
        raise InputError(
            f"the files in {path} do not give each slice once in every channel and frame; "
            "add the missing ones, or remove the extra ones"
        )
    return "".join(counted), found
