"""What the numbers in a file of points mean."""

from typing import NamedTuple

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import Array, FileGrid, homogeneous, move_points
from claire_py.io.source import LPS
from claire_py.options import POINT_SPACES, choose


class Coordinates(NamedTuple):
    """space: ras, lps or voxels. millimetres: in a unit along each axis.

    first: the index of the first voxel.
    stated: the file says so. Otherwise --points-in overrules, and `reason` is a warning.
    of_picture: without an image to count in, voxels are pixels of 1 mm.
    """

    space: str = "ras"
    millimetres: tuple[float, ...] = (1.0, 1.0, 1.0)
    first: tuple[int, ...] = (0, 0, 0)
    stated: bool = False
    reason: str = ""
    of_picture: bool = False

    def under(self, points_in: str | None, notes: list[str]) -> "Coordinates":
        """Return what holds once the user has spoken, and note what is in doubt."""
        choose("points_in", points_in or self.space, POINT_SPACES)
        if points_in in (None, self.space):
            notes += [self.reason] * bool(self.reason and points_in is None)
            return self
        if self.stated:
            notes.append(f"says that it is in {self.space}; --points-in {points_in} is not used")
            return self
        return Coordinates(str(points_in), self.millimetres)

    def to_world(self, points: Array, grid: FileGrid | None, name: str) -> Array:
        return move_points(self._matrix(grid, name), points)

    def from_world(self, points: Array, grid: FileGrid | None, name: str) -> Array:
        return move_points(np.linalg.inv(self._matrix(grid, name)), points)

    def _matrix(self, grid: FileGrid | None, name: str) -> Array:
        if self.space != "voxels":
            scale = homogeneous(np.diag(self.millimetres))
            return LPS @ scale if self.space == "lps" else scale
        if grid is None and not self.of_picture:
            raise InputError(
                f"{name} counts in voxels, and the map does not say on which grid; "
                "give a result folder, or points in millimetres"
            )
        return (LPS if grid is None else grid.affine) @ homogeneous(shift=np.negative(self.first))


RAS = Coordinates()
