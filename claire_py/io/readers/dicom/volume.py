"""Puts the planes of a DICOM series on one even grid."""

import functools
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import Array, homogeneous
from claire_py.io import parts
from claire_py.io.arrays import Stacked
from claire_py.io.extras import optional
from claire_py.io.readers.dicom.files import read_pixels
from claire_py.io.readers.dicom.planes import DicomPlane
from claire_py.io.readers.dicom.series import chosen_stack
from claire_py.io.source import LPS, Source, blaming, from_array

_SAME_PLACE = 0.02  # Of a pixel.
_EVEN = 0.05  # Of a step: headers round their positions.
_WIDEST_GAP = 5  # Times the narrowest.
_OFF_LINE = 0.5  # Pixels.


def read(path: Path, part: str = "") -> Source:
    optional("pydicom", path)
    stack, notes = chosen_stack(path.parent if path.name == "DICOMDIR" else path, part)
    name, first = parts.named(path, part), stack.planes[0]
    notes += first.notes
    slices = _by_place(name, _placed(stack.planes, notes))
    start, step, places = _even_grid(name, slices, notes)
    affine = LPS @ homogeneous(np.c_[first.steps.T, step], start)
    values, dtype = _reader(), _dtype(stack.planes)

    def nearest(place: tuple[int, ...]) -> Array:
        return values(slices[round(places[place[1]])][place[0]])

    def between(place: tuple[int, ...]) -> Array:
        below = min(int(places[place[1]]), len(slices) - 2)
        low, high = (values(slices[k][place[0]]).astype(np.float32) for k in (below, below + 1))
        return low + (places[place[1]] - below) * (high - low)

    def source(load: Callable[[tuple[int, ...]], Array], dtype: np.dtype) -> Source:
        array = Stacked((len(slices[0]), len(places), *first.shape), dtype, 2, load)
        axes, colour = "tzyxc"[: len(array.shape)], len(first.shape) > 2
        found = from_array(name, array, axes, affine, colour=colour, assumptions=notes)
        timed = (first.seconds, "sec") if first.seconds else found.time_step
        return replace(found, unit="mm", time_step=timed)

    if np.array_equal(places, range(len(slices))):
        return source(nearest, dtype)
    return replace(source(between, np.dtype(np.float32)), labels=source(nearest, dtype))


def _placed(planes: list[DicomPlane], notes: list[str]) -> list[tuple[Array, DicomPlane]]:
    if all(plane.position is not None for plane in planes):
        return [(np.asarray(plane.position), plane) for plane in planes]
    depth = planes[0].depth or 1.0
    if len(planes) > 1:
        notes.append(f"gives no positions; its images are taken for slices {abs(depth):g} mm apart")
    ordered = sorted(planes, key=lambda plane: plane.order)
    return [(k * depth * planes[0].normal, plane) for k, plane in enumerate(ordered)]


def _by_place(name: str, placed: list[tuple[Array, DicomPlane]]) -> list[list[DicomPlane]]:
    """Return each slice's frames, with the slices in the order of their normal."""
    first = placed[0][1]
    normal, near = first.normal, _SAME_PLACE * np.linalg.norm(first.steps, axis=1).min()
    slices, last = list[list[DicomPlane]](), -np.inf
    for position, plane in sorted(placed, key=lambda entry: entry[0] @ normal):
        if position @ normal - last > near:
            slices.append([])
        slices[-1].append(replace(plane, position=position))
        last = position @ normal
    fewest, most = min(slices, key=len), max(slices, key=len)
    if len(fewest) < len(most):
        raise InputError(
            f"{name} has {len(most)} images where {most[0].file.name} lies, and {len(fewest)} "
            f"where {fewest[0].file.name} does; add the missing files, or remove the extra ones"
        )
    return [sorted(frames, key=lambda plane: plane.order) for frames in slices]


def _even_grid(
    name: str, slices: list[list[DicomPlane]], notes: list[str]
) -> tuple[Array, Array, Array]:
    """Return the first position, the step, and where each new slice lies among the old ones.

    Under a tilted gantry, the step is not along the normal.
    """
    first = slices[0][0]
    positions = np.array([[plane.position for plane in frames] for frames in slices])
    start, across = positions[0, 0], positions[-1, 0] - positions[0, 0]
    heights = (positions[:, 0] - start) @ first.normal
    line = start + np.outer(heights / (heights[-1] or 1), across)
    if np.abs((positions - line[:, None]) @ np.linalg.pinv(first.steps)).max() > _OFF_LINE:
        raise InputError(f"the slices of {name} are not stacked in a line; give one slab at a time")
    if len(slices) == 1:
        return start, first.normal * (abs(first.depth) or 1), np.zeros(1)
    numbers, gaps = np.arange(len(slices)), np.diff(heights)
    if np.abs(heights / gaps.mean() - numbers).max() < _EVEN:
        return start, across / len(gaps), numbers
    spread = f"unevenly spaced, {gaps.min():.3g} to {gaps.max():.3g} mm apart"
    if gaps.max() > _WIDEST_GAP * gaps.min() * (1 + _EVEN):
        raise InputError(f"the slices of {name} are {spread}; add the missing ones")
    count = round(heights[-1] / gaps.min())
    notes.append(f"has slices that are {spread}; resampled them to {heights[-1] / count:.3g} mm")
    return (
        start,
        across / count,
        np.interp(np.linspace(0, heights[-1], count + 1), heights, numbers),
    )


def _dtype(planes: list[DicomPlane]) -> np.dtype:
    """Return a type that holds the real values of every plane."""
    scalings = np.array([plane.scaling for plane in planes])
    ends = np.array([plane.bounds for plane in planes]) * scalings[:, :1] + scalings[:, 1:]
    if not (scalings % 1).any():
        for kind in (np.uint8, np.uint16, np.int16, np.int32, np.uint32):
            if np.iinfo(kind).min <= ends.min() and ends.max() <= np.iinfo(kind).max:
                return np.dtype(kind)
    return np.dtype(np.float32)


def _reader() -> Callable[[DicomPlane], Array]:
    """Return what gives a plane's real values. It keeps the last files, which may hold many."""
    pixels = functools.lru_cache(2)(read_pixels)

    def values(plane: DicomPlane) -> Array:
        (row, column), (slope, intercept) = plane.corner, plane.scaling
        with blaming(plane.file, "DICOM"):
            stored = pixels(plane.file)[plane.frame]
        stored = stored[row : row + plane.shape[0], column : column + plane.shape[1]]
        return stored if plane.scaling == (1, 0) else stored * slope + intercept

    return values
