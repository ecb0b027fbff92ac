"""Which way up the planes of an image are shown."""

from typing import NamedTuple

import numpy as np

from claire_py.geometry import TOWARDS, Array, FileGrid, Grid


def _letter(direction: Array) -> str:
    axis = int(np.abs(direction).argmax())
    return TOWARDS[axis][int(direction[axis] > 0)]


class Facing(NamedTuple):
    """ways: 1 or −1, for the axis that runs up and for the one that runs to the right.

    crossed: of two inner axes, the later one runs up. marked: the sides have letters.
    """

    ways: tuple[int, int] = (1, 1)
    crossed: bool = False
    marked: bool = True

    @classmethod
    def of(cls, grid: FileGrid, oriented: bool) -> "Facing":
        """What has no sides is shown as a picture viewer would, and a 2D array as `imshow` does."""
        if all(grid.flips[1:]) and (grid.grid.planar or not oriented):
            return cls((1, -1), marked=oriented)
        return (
            cls((-1, 1), True, False) if grid.grid.planar and not oriented else cls(marked=oriented)
        )

    def axes(self, across: int) -> list[int]:
        """Return the inner axes that run up, and to the right."""
        return [axis for axis in range(3) if axis != across][:: -1 if self.crossed else 1]

    def flat(self, local: Array, across: int) -> Array:
        """Return a plane of a volume whose rows run upwards, and its columns to the right."""
        plane = local.squeeze(across - 3)
        plane = plane.swapaxes(-1, -2) if self.crossed else plane
        return plane[..., :: self.ways[0], :: self.ways[1]]

    def aspect(self, grid: Grid, across: int) -> float:
        height, width = (grid.spacing * grid.shape)[self.axes(across)]
        return float(width / height)

    def sides(self, grid: Grid, across: int) -> tuple[str, ...]:
        """Return the letters for the left, the right and the top."""
        up, right = (grid.affine[:3, self.axes(across)] * self.ways).T
        return tuple(map(_letter, (-right, right, up))) * self.marked
