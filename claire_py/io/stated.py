"""What a user says of an image in place of its file: its axes, voxel size and orientation."""

import contextlib
import itertools
import math
import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import TOWARDS, Array, FileGrid, Index, Overruled, Shape, homogeneous
from claire_py.io import units
from claire_py.io.arrays import Parts
from claire_py.io.source import Source, from_array
from claire_py.options import flag

Spacing = str | float | Sequence[float]
"""Millimetres, or text such as "50,40,40um"."""

_LENGTH = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?) *([^\W\d]*)", re.IGNORECASE)
_SHORTEST, _LONGEST = 1e-12, 1e9  # Millimetres.
_OF_SIZE = re.compile(r"voxel size|has \d+ dpi|gives no positions")
_OF_ORIENTATION = re.compile(r"no orientation|which way its slices go")
_OF_AXES = re.compile(r"does not name its axes")


@dataclass(frozen=True)
class Stated:
    """spacing: in mm. side: begins the names of the options, as "fixed_" does."""

    spacing: tuple[float, ...] = ()
    orientation: str = ""
    axes: str = ""
    side: str = ""

    @classmethod
    def of(
        cls, spacing: Spacing | None, orientation: str | None, axes: str | None, side: str = ""
    ) -> "Stated":
        return cls(
            () if spacing is None else _lengths(spacing, flag(f"{side}spacing")),
            "" if orientation is None else _code(orientation, flag(f"{side}orientation")),
            "" if axes is None else _letters(axes, flag(f"{side}axes")),
            side,
        )

    def __bool__(self) -> bool:
        return bool(self.spacing or self.orientation or self.axes)

    def applied(self, source: Source, on: FileGrid | None = None) -> Source:
        """on: the grid of a kindred image. What its user said of that holds for this one too."""
        told = on and on.overruled
        if not self and not told:
            return source
        own_axes = source.axes
        if self.axes:
            source = _renamed(source, _in_full(self.axes, source, flag(f"{self.side}axes")))
        elif on and told and told.axes != told.own_axes == own_axes:
            source = _renamed_alike(source, on, told)
        own = source.file_grid
        if on and told:
            source = _recalled(source, on, told, bool(self.orientation))
        if self.spacing:
            source = _sized(source, self.spacing, flag(f"{self.side}spacing"))
        if self.orientation:
            source = _turned(source, self.orientation, flag(f"{self.side}orientation"))
        if 3 in (len(self.spacing), len(self.orientation)) and "t" not in source.axes:
            source = _without(source, _OF_AXES)  # Its pages are slices, as was assumed.
        turned = bool(self.orientation or (told and told.turned))
        overruled = Overruled(own_axes, source.axes, own.affine, turned)
        return source.on(replace(source.file_grid, overruled=overruled))


AS_IT_IS = Stated()


def array_axes(grid: FileGrid) -> str:
    """Return those of arrays on a grid: x, y, z, unless others were stated for its own array."""
    told = grid.overruled
    return told.axes if told and "xyztc".startswith(told.own_axes) else "xyz"[: grid.ndim]


def _lengths(given: Spacing, option: str) -> tuple[float, ...]:
    """A number without a unit has that of the next one that has any, or else mm."""
    sizes = list[float]()
    if isinstance(given, str):
        found = [_LENGTH.fullmatch(word.strip()) for word in re.split("[,;x×]", given)]
        length: float | None = 1.0
        for one in found[::-1]:
            length = units.millimetres(one[2]) if one and one[2] else length
            sizes.insert(0, float(one[1]) * length if one and length else math.nan)
    else:
        parts = cast(Sequence[object], given if np.iterable(given) else [given])
        sizes = [float(one) if isinstance(one, numbers.Real) else math.nan for one in parts]
    if not 1 <= len(sizes) <= 3 or not all(_SHORTEST < size < _LONGEST for size in sizes):
        raise InputError(
            f"{option} cannot be {given!r}; give the sizes along x, y and z, as in 50,40,40um"
        )
    return tuple(sizes)


def one_length(given: str | float, option: str) -> float:
    """Return it in mm."""
    with contextlib.suppress(InputError):
        if len(found := _lengths(given, option)) == 1:
            return found[0]
    raise InputError(f"{option} cannot be {given!r}; give one length, as in 20um")


def _code(given: str, option: str) -> str:
    code = str(given).strip().upper()
    used = [sum(letter in ends for letter in code) for ends in TOWARDS]
    if len(code) not in (2, 3) or sum(used) != len(code) or max(used) > 1:
        raise InputError(
            f"{option} cannot be {given!r}; say where x, y and z point, "
            "by one letter each of L or R, P or A, and I or S, as in PIL"
        )
    return code


def _letters(given: str, option: str) -> str:
    axes = str(given).strip().lower()
    if not {"x", "y"} <= set(axes) <= set("xyzct") or any(axes.count(a) > 1 for a in "xyz"):
        raise InputError(
            f"{option} cannot be {given!r}; "
            "name the file's axes in its own order, by x, y, z, c and t, as in zcyx"
        )
    return axes


def _in_full(axes: str, source: Source, option: str) -> str:
    """Users may leave out a picture's colours, and axes of length 1."""
    if len(axes) == len(own := source.axes):
        return axes
    for with_colours in (True, False):
        named = [
            n > 1 and (with_colours or not (source.colour and axis == "c"))
            for axis, n in zip(own, source.lengths, strict=True)
        ]
        if sum(named) == len(axes):
            given = iter(axes)
            return "".join(
                next(given) if is_named else "t" if axis in axes and axis != "c" else axis
                for axis, is_named in zip(own, named, strict=True)
            )
    raise InputError(
        f"{option} names {len(axes)} axes, and {source.name} has {len(own)}, with the lengths "
        f"{', '.join(map(str, source.lengths))}; give a letter for each"
    )


def _without(source: Source, notes: re.Pattern[str]) -> Source:
    kept = [note for note in source.assumptions if not notes.search(note)]
    labels = source.labels and _without(source.labels, notes)
    return replace(source, assumptions=kept, labels=labels)


def _renamed(source: Source, axes: str) -> Source:
    """The voxel sizes and directions that the file gives for x, y and z stay with those names."""
    source, own, lengths = _without(source, _OF_AXES), source.axes, source.lengths
    if axes == own:
        return source
    counted = [i for kind in "ct" for i, axis in enumerate(own) if axis == kind]
    stored = math.prod(lengths[i] for i in counted)
    painted = source.volumes // stored  # A palette's colours have no axis in the file.
    places = [1 + own.index(axis) for axis in "xyz" if axis in own]

    def load(index: Index) -> Array:
        whole = cast(tuple[int | slice, ...], index)
        picked = [range(n)[side] for n, side in zip((painted, *lengths), whole, strict=True)]
        sides = [one if isinstance(one, range) else range(one, one + 1) for one in picked]
        kept = [len(one) for one in picked if isinstance(one, range)]
        spans = [sides[1 + own.index(axis)] if axis in own else range(1) for axis in "xyz"]
        box, outer = tuple(slice(s.start, s.stop) for s in spans), [0, *(1 + i for i in counted)]
        counts = [painted, *(lengths[i] for i in counted)]
        found = [
            source.read(box, int(np.ravel_multi_index(place, counts)))
            for place in itertools.product(*(sides[i] for i in outer))
        ]
        voxels = np.array(found, found[0].dtype if found else source.dtype)
        voxels = voxels.reshape([len(sides[i]) for i in outer + places])
        return voxels.transpose(np.argsort(outer + places)).reshape(kept)

    grain = [source.grain["xyz".index(a)] if a in "xyz" else 1 for a in own] if source.grain else []
    array = Parts((painted, *lengths), source.dtype, load, (1, *grain) if grain else None)
    found = from_array(source.name, array, "c" + axes, source.file_grid.affine)
    same = all((a == "c") == (b == "c") for a, b in zip(own, axes, strict=True))
    notes = list(source.assumptions)
    if found.file_grid.shape[2] > 1 == source.file_grid.shape[2] and not source.unsized:
        notes.append(f"gives no voxel size along z; assumed {source.file_grid.spacing[2]:g} mm")
    return replace(
        source,
        file_grid=replace(source.file_grid, shape=found.file_grid.shape, ndim=found.file_grid.ndim),
        read=found.read,
        assumptions=notes,
        frames=found.frames,
        channels=found.channels,
        axes=axes,
        channel_names=source.channel_names * same,
        colour=source.colour and same,
        packed=source.packed and same,
        vectors=source.vectors if same else None,
        tensors=source.tensors and same,
        labels=source.labels and _renamed(source.labels, axes),
        grain=found.grain,
        levels=list,
    )


def _require_all_axes(source: Source, count: int, option: str) -> None:
    if count == 2 and source.file_grid.shape[2] > 1:
        raise InputError(f"{option} speaks of two axes, and {source.name} is 3D; add the third")


def _sized(source: Source, sizes: Sequence[float], option: str) -> Source:
    """The world's zero stays at the same voxel."""
    _require_all_axes(source, len(sizes), option)
    grid = source.file_grid
    steps = grid.cosines * (*sizes, sizes[0], sizes[0])[:3]
    affine = homogeneous(steps, steps @ np.linalg.solve(grid.affine[:3, :3], grid.affine[:3, 3]))
    return _without(source, _OF_SIZE).on(replace(grid, affine=affine, unit="mm"))


def _pointing(source: Source, wanted: Array) -> Source:
    """Turn it about the world's zero by right angles, which keeps any tilt."""
    grid = source.file_grid
    turned = replace(grid, affine=homogeneous(wanted @ grid.plumb_cosines.T) @ grid.affine)
    return _oriented(source.on(turned))


def _oriented(source: Source) -> Source:
    source = _without(source, _OF_ORIENTATION)
    return replace(source, oriented=True, labels=source.labels and _oriented(source.labels))


def _turned(source: Source, code: str, option: str) -> Source:
    _require_all_axes(source, len(code), option)
    axes = [[(ends[1] == letter) - (ends[0] == letter) for ends in TOWARDS] for letter in code]
    rows = np.array(axes, float)
    return _pointing(source, np.vstack([rows, np.cross(rows[0], rows[1])])[:3].T)


def _is_at(grid: FileGrid, shape: Shape, affine: Array) -> bool:
    return grid.shape == shape and np.allclose(grid.affine, affine, 1e-5, 1e-4 * grid.spacing[0])


def _renamed_alike(source: Source, on: FileGrid, told: Overruled) -> Source:
    """Only where that gives the image's shape. Our own outputs have it as they are."""
    renamed, own = _renamed(source, told.axes), source.file_grid
    if renamed.file_grid.shape != on.shape:
        return source
    if own.shape != on.shape:
        return renamed
    if not _is_at(own, on.shape, told.affine):
        return source
    doubt = f"fits its image either way, and is taken to have the axes {told.axes}, as that has"
    return renamed.noting(doubt) if _is_at(own, on.shape, on.affine) else renamed


def _recalled(source: Source, on: FileGrid, told: Overruled, turned_anyway: bool) -> Source:
    """A file with the same header has the same faults. One with no orientation lies alike."""
    own = source.file_grid
    if _is_at(own, on.shape, told.affine):
        if not np.allclose(own.spacing, on.spacing, 1e-5, 0):
            source = _without(source, _OF_SIZE)
        source = source.on(replace(own, affine=on.affine, unit=on.unit))
        return _oriented(source) if told.turned else source
    if turned_anyway or source.tells_sides or not told.turned:
        return source
    note = "gives no orientation; its axes are taken to point as was stated for its image"
    return _pointing(source, on.plumb_cosines).noting(note)
