"""One image cut into blocks at one scale, and how alike each is to places in another image."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from claire_py.fields.smoothing import windows
from claire_py.geometry import Array, Grid, Shape, homogeneous, move_points
from claire_py.kernels.backend import CPU, Backend, to_host
from claire_py.kernels.blocks import FLAT, Channels, correlations
from claire_py.pose.features import MatchingImage, Structure, describe

LEAST_TRUSTED = 0.4
"""The share of a block, or of a place for it, that must lie within its image."""

_THINNEST = 5  # Cells, across which a gradient means something.
_CELL_STEP = 1.02  # By which cells grow until there are few enough.
_SHRINKING = 0.7  # Blocks shrink with this power of a small image's size, and get fewer as well.
_NEARLY = 0.8  # Of the wanted size, since sides are whole numbers.
_FAINTEST = 10 * FLAT  # A block with weaker edges holds only rounding errors.


class Scale(NamedTuple):
    """cells: in the trusted part of a image. side: of a block. reach: of its search, in cells."""

    cells: int
    side: int
    reach: int


def lattice_of(image: MatchingImage, cells: float) -> tuple[Grid, float]:
    """Return a lattice of about so many trusted cells, as cubic as can be, and their size."""
    box, cell = image.box, image.box.finest_spacing
    fill = image.trusted.sum() / box.size
    while True:
        shape = np.rint(box.spacing * box.shape / cell).clip(3, None).clip(None, box.shape)
        if shape.prod() * fill <= cells or shape.max() <= 3:
            break
        cell *= _CELL_STEP
    steps = box.shape / shape
    affine = box.affine @ homogeneous(np.diag(steps), (steps - 1) / 2)
    return Grid(tuple(int(n) for n in shape), affine), cell


@dataclass(frozen=True, eq=False)
class Blocks:
    """Boxes that don't overlap. parts: their structure, each of length 1, with the block first.

    backend: where they are sought. Their own arrays are on the host.
    """

    lattice: Grid
    cell: float
    axes: list[int]
    corners: Array
    parts: Structure
    strengths: Array
    backend: Backend = CPU

    @classmethod
    def of(cls, image: MatchingImage, scale: Scale, shifts: Array | None = None) -> "Blocks":
        """shifts: how far from each node of the lattice the image is read."""
        lattice, cell = lattice_of(image, scale.cells)
        shape = np.array(lattice.shape)
        axes = sorted(
            np.argsort(-shape, kind="stable")[: max(2, (shape >= _THINNEST).sum())].tolist()
        )
        seen = describe(*image.seen_on(lattice, cell, shifts), lattice.spacing, axes)
        structure = Structure(*map(to_host, seen))
        # A small image gets smaller blocks, and a thin one wider blocks.
        dimension = len(lattice.axes)
        wanted = scale.side**dimension * min(1, structure.trusted.sum() / scale.cells) ** _SHRINKING
        side = 4
        while np.minimum(side, shape).prod() < _NEARLY * wanted and side < shape.max():
            side += 1
        counts = np.rint(shape / side).clip(1, None).astype(int)
        sides = shape // counts
        corners = np.indices(counts).reshape(3, -1).T * sides + (shape - counts * sides) // 2
        edges, shade, trusted = (
            windows(part, sides).transpose(1, 2, 3, 0, 4, 5, 6)[tuple(corners.T)]
            for part in structure
        )
        lengths = [
            np.sqrt((part * part).sum((1, 2, 3, 4), keepdims=True)) for part in (edges, shade)
        ]
        strengths = lengths[0].ravel() / math.sqrt(sides.prod())
        kept = (trusted.mean((1, 2, 3, 4)) > LEAST_TRUSTED) & (strengths > _FAINTEST)
        parts = Structure(
            edges[kept] / lengths[0][kept], shade[kept] / (lengths[1][kept] + FLAT), trusted[kept]
        )
        return cls(lattice, cell, axes, corners[kept], parts, strengths[kept], image.backend)

    def __len__(self) -> int:
        return len(self.corners)

    @property
    def sides(self) -> Shape:
        return self.parts.trusted.shape[2:]

    @cached_property
    def centres(self) -> Array:
        return move_points(self.lattice.affine, self.corners + (np.array(self.sides) - 1) / 2)

    @cached_property
    def _served(self) -> Channels:
        edges, shade, trusted = map(self.backend.put, self.parts)
        return edges, shade, trusted

    def structure_of(
        self, other: MatchingImage, matrix: Array, grid: Grid, shifts: Array | None = None
    ) -> Structure:
        """Describe the other image on a part of the lattice, which `matrix` takes into it."""
        growth = grid.growth(matrix)
        seen = other.seen_on(Grid(grid.shape, matrix @ grid.affine), growth * self.cell, shifts)
        return describe(*seen, grid.spacing, self.axes)

    def reach(self, cells: int) -> Array:
        return np.array([0 if self.lattice.planar else cells, cells, cells])

    def surroundings(self, cells: int) -> Grid:
        """Return the lattice with room for each block to move so many cells either way."""
        return self.lattice.window(-self.reach(cells), self.lattice.shape + 2 * self.reach(cells))

    def correlations(self, other: Structure, cells: int) -> tuple[Array, Array, Array]:
        """Return those of edges and of shades, and the share of the block that `other` covers.

        other: on the `surroundings`. Each result has an entry for every block and shift.
        """
        window = tuple((2 * self.reach(cells) + 1).tolist())
        if not len(self):
            return (none := np.zeros((0, *window), np.float32)), none, none
        edges, shade, cover = correlations(self._served, other, self.corners, window)
        return edges, shade, cover / self.parts.trusted.sum((2, 3, 4), keepdims=True)[:, 0]
