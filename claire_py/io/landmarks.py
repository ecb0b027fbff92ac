"""Points that users give as arrays, or in pairs of files whose rows match."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from claire_py.errors import InputError
from claire_py.geometry import Array, FileGrid
from claire_py.io import shapes
from claire_py.io.coordinates import RAS
from claire_py.runtime.sameness import require_same, require_same_file
from claire_py.runtime.world import World

PointsLike = str | os.PathLike[str] | ArrayLike


def checked_points(points: ArrayLike, missing: bool = False) -> Array:
    """missing: NaN may stand for a point."""
    points = np.array(points, float)
    odd = np.isinf(points) if missing else ~np.isfinite(points)
    if points.ndim != 2 or points.shape[1] != 3 or odd.any():
        raise InputError(
            f"the points have shape {points.shape}; give finite numbers of shape (n, 3)"
        )
    return points


def read_pairs(
    tables: Sequence[PointsLike],
    grids: Sequence[FileGrid | None],
    points_in: str | None,
    world: World,
    warn: Callable[[str], None],
) -> tuple[Array, Array]:
    """Return the fixed and the moving landmarks that both sides have, in RAS mm."""
    for table in tables:
        if isinstance(table, str | os.PathLike):
            require_same_file(world, Path(table))
        else:
            require_same(world, "the array of landmarks", np.asarray(table).tolist())
    with world.together():
        return _pairs(tables, grids, points_in, warn)


def _pairs(
    tables: Sequence[PointsLike],
    grids: Sequence[FileGrid | None],
    points_in: str | None,
    warn: Callable[[str], None],
) -> tuple[Array, Array]:
    planar = grids[0] is not None and grids[0].axial_plane
    sides, blanks, notes = [], [], list[str]()
    for table, grid in zip(tables, grids, strict=True):
        if isinstance(table, str | os.PathLike):
            path = Path(table)
            shape = (shapes.kind_of(path) or shapes.TABLE).read(path, planar, points_in)
            notes += [f"{path} {note}" for note in shape.notes]
        else:
            path, points = Path("the landmarks"), checked_points(table, missing=True)
            shape = shapes.PointFile(points, lambda *_: b"", RAS.under(points_in, []))
        sides.append(shape.coordinates.to_world(shape.points, grid, str(path)))
        blanks.append(np.zeros(len(shape.points), bool) if shape.blank is None else shape.blank)
    fixed, moving = _matched(sides, blanks)
    both = np.isfinite(fixed + moving).all(1)
    if not both.any():
        raise InputError("no landmark is in both tables; give matching rows")
    if not both.all():
        notes.append(
            f"{np.sum(~both)} of {len(both)} landmarks are missing on a side, and left out"
        )
    for note in notes:
        warn(note)
    return fixed[both], moving[both]


def _matched(sides: list[Array], blanks: list[Array]) -> list[Array]:
    """An empty row is a missing landmark, or only a gap: whichever makes the rows match."""
    closed = [points[~blank] for points, blank in zip(sides, blanks, strict=True)]
    as_gaps, as_missing = (len(a) == len(b) > 0 for a, b in (closed, sides))
    if as_gaps and as_missing and (blanks[0] != blanks[1]).any():
        raise InputError(
            "the landmark tables have empty rows in different places; "
            "write NaN for a missing landmark, and remove the other empty rows"
        )
    if not as_gaps and not as_missing:
        raise InputError(
            f"there are {len(closed[0])} fixed and {len(closed[1])} moving landmarks; "
            "give matching rows"
        )
    return closed if as_gaps else sides
