"""Cuts a lattice into tiles that overlap, with weights that add up to 1."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from claire_py import boxes
from claire_py.geometry import Array, Box, Grid, Shape, box_shape
from claire_py.kernels.fourier import fast_length

RAMP, RIM = 6, 4
"""Voxels beyond a tile's own over which its weight fades, and further ones that it only sees."""

_LEAST_SIDE = 2 * RAMP


@dataclass(frozen=True)
class Tiling:
    """grid: holds all that the tiles weigh. counts: of the tiles along each axis."""

    grid: Grid
    counts: Shape

    @classmethod
    def over(cls, lattice: Grid, box: Box, most: float) -> "Tiling":
        """Give the box its full weight, with tiles that are solved on at most so many voxels."""
        margins = 2 * RAMP * cls._wide(lattice)
        grid = lattice.window(boxes.corner(box) - margins, box_shape(box) + 2 * margins)
        counts = np.ones(3, int)
        while math.prod((tiling := cls(grid, tuple(counts.tolist()))).shape) > most:
            sides = np.subtract(grid.shape, margins) / counts
            if sides.max() < 2 * _LEAST_SIDE:
                break
            counts[sides.argmax()] += 1
        return tiling

    @staticmethod
    def _wide(grid: Grid) -> Array:
        return np.isin(range(3), grid.axes).astype(int)

    @cached_property
    def _cuts(self) -> list[Array]:
        sides = zip(self.grid.shape, self.counts, RAMP * self._wide(self.grid), strict=True)
        return [ramp + (n - 2 * ramp) * np.arange(count + 1) // count for n, count, ramp in sides]

    @cached_property
    def shape(self) -> Shape:
        """Of the grid on which each tile is solved."""
        margins = 2 * (RAMP + RIM) * self._wide(self.grid)
        sides = zip(self._cuts, margins, strict=True)
        return tuple(fast_length(int(np.diff(cuts).max() + margin)) for cuts, margin in sides)

    @cached_property
    def supports(self) -> list[Box]:
        """Where each tile has any weight."""
        sides = [
            [slice(int(a - ramp), int(b + ramp)) for a, b in itertools.pairwise(cuts)]
            for cuts, ramp in zip(self._cuts, RAMP * self._wide(self.grid), strict=True)
        ]
        return list(itertools.product(*sides))

    def window(self, tile: int) -> Box:
        """Return where a tile is solved, which may reach beyond the grid."""
        support = self.supports[tile]
        first = boxes.corner(support) - np.subtract(self.shape, box_shape(support)) // 2
        return boxes.box_of(first, first + self.shape)

    def weights(self, tile: int) -> Array:
        """Return them on the tile's support."""
        rising = np.sin(np.pi / 2 * (np.arange(2 * RAMP) + 0.5) / (2 * RAMP)) ** 2
        along = [np.ones(n, np.float32) for n in box_shape(self.supports[tile])]
        for axis in self.grid.axes:
            along[axis][: 2 * RAMP] *= rising
            along[axis][-2 * RAMP :] *= rising[::-1]
        return np.einsum("i,j,k->ijk", *along)

    def touching(self, box: Box) -> list[int]:
        near = [
            np.flatnonzero((cuts[:-1] - RAMP < side.stop) & (cuts[1:] + RAMP > side.start))
            for cuts, side in zip(self._cuts, box, strict=True)
        ]
        tiles = np.ravel_multi_index(np.ix_(*near), self.counts).ravel().tolist()
        return [tile for tile in tiles if boxes.common(box, self.supports[tile])]
