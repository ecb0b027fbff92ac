"""Cuts the planes that the report shows out of the volumes."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Grid, homogeneous
from claire_py.maps.mapping import regrid
from claire_py.pose.evidence import Evidence
from claire_py.pose.matcher import BlockMatcher
from claire_py.results.confidence import confidence_on
from claire_py.results.likeness import Windows
from claire_py.results.report import pictures
from claire_py.results.report.facing import Facing
from claire_py.results.report.pictures import Plane, greys
from claire_py.results.report.viewer import SliceStack

PIXELS, GLANCE_PIXELS = {2: 900, 3: 320}, 256
_COARSE_PIXELS = {2: 256, 3: 64}  # Of what is smooth, or comes in blocks.
_MESH_NODES = 48
_MOST_SLICES = 21


def _lattice(grid: Grid, axis: int, slices: range, pixels: int) -> tuple[Grid, list[Array]]:
    """Return the grid of these slices with at most so many pixels a side, and its indices."""
    sides = [range(0, n, math.ceil(n / pixels)) for n in grid.shape]
    sides[axis] = slices
    placed = homogeneous(np.diag([side.step for side in sides]), [side.start for side in sides])
    return Grid(tuple(map(len, sides)), grid.affine @ placed), list(map(np.array, sides))


def middle_planes(
    fixed: Volume, warped: Volume, windows: Windows, facing: Facing, middle: Array, pixels: int
) -> list[Plane]:
    """Return a plane of both images across each axis."""
    planes = []
    for axis in range(1 if fixed.grid.planar else 3):
        grid, picks = _lattice(fixed.grid, axis, range(middle[axis], middle[axis] + 1), pixels)
        both = zip((fixed, warped), windows, strict=True)
        here, there = (facing.flat(greys(v.picked(picks).local, w), axis) for v, w in both)
        layers = {"fixed": here, "after": there}
        planes.append(Plane(layers, facing.aspect(grid, axis), facing.sides(grid, axis)))
    return planes


@dataclass(frozen=True)
class Slicer:
    """windows: of the fixed image and the moving one. evidence: of the whole map."""

    fixed: Volume
    moving: Volume
    warped: Volume
    warp: Volume
    det: Volume
    confidence: Volume
    windows: Windows
    matrix: Array
    matcher: BlockMatcher
    evidence: Evidence
    facing: Facing

    def stacks(self, middle: Array, ends: Array) -> list[SliceStack]:
        """Return evenly spaced slices between the ends, of which one passes through the middle."""
        stacks = []
        for axis in range(1 if self.fixed.grid.planar else 3):
            centre = int(middle[axis])
            low, high = min(centre, ends[0, axis]), max(centre, ends[1, axis])
            step = max(1, math.ceil((high - low) / (_MOST_SLICES - 1)))
            slices = range(centre - (centre - low) // step * step, high + 1, step)
            stacks.append(SliceStack(self._cut(axis, slices), slices.index(centre)))
        return stacks

    def _cut(self, axis: int, slices: range) -> list[Callable[[], Plane]]:
        whole, (own, other) = self.fixed.grid, self.windows
        grid, picks = _lattice(whole, axis, slices, PIXELS[len(whole.axes)])
        nodes, few = _lattice(whole, axis, slices, _MESH_NODES)
        scale = float(np.linalg.det(self.matrix))
        layers = {
            "fixed": greys(self.fixed.picked(picks).local, own),
            "before": greys(regrid(self.moving, grid, order=0).whole(), other),
            "after": greys(self.warped.picked(picks).local, other),
            "det": pictures.det_shades(self.det.picked(picks).local / scale),
        }
        # Where the deformation alone takes each node, in the indices of `grid`.
        pull = grid.to_index @ np.linalg.inv(self.matrix)
        places = np.tensordot(nodes.affine[:3, :3], np.indices(nodes.shape), 1)
        places += nodes.affine[:3, 3, None, None, None] + self.warp.picked(few).local
        places = np.tensordot(pull[:3, :3], places, 1) + pull[:3, 3, None, None, None]
        gathered = _GatheredSlices(
            grid,
            axis,
            layers,
            places,
            self.confidence,
            (self.matcher.evidence(self.matrix), self.evidence),
            self.matcher.in_fixed(self.matrix),
            self.facing,
        )
        return [functools.partial(gathered.plane, number) for number in range(len(slices))]


@dataclass(frozen=True)
class _GatheredSlices:
    """What all ranks have gathered. Only the one that draws a plane need do the rest.

    evidence: of the pose, and of the map.
    """

    grid: Grid
    axis: int
    layers: dict[str, Array]
    deformed: Array
    confidence: Volume
    evidence: tuple[Evidence, Evidence]
    blocks_to_fixed: Array
    facing: Facing

    def _said(self, evidence: Evidence, grid: Grid) -> Array:
        """Return what the blocks say across a plane, on the finest scale that says much."""
        most = evidence.strongest.weighed.support
        matches = [m for m in evidence.scales if m.weighed.support >= 0.7 * most][-1]
        elsewhere = np.where(matches.weighed.odds < 0.5, pictures.DISAGREES, pictures.UNDECIDED)
        kinds = np.where(matches.agreeing & (matches.weighed.odds > 1), pictures.AGREES, elsewhere)
        placed = replace(grid, affine=np.linalg.solve(self.blocks_to_fixed, grid.affine))
        return np.r_[kinds, pictures.UNJUDGED][matches.blocks_at(placed)]

    def plane(self, number: int) -> Plane:
        axis, facing, whole = self.axis, self.facing, self.grid
        across = np.arange(3) == axis
        grid = whole.window(across * number, np.where(across, 1, whole.shape))
        shape = np.minimum(grid.shape, _COARSE_PIXELS[len(self.confidence.grid.axes)])
        steps = grid.shape / shape
        coarse = Grid(tuple(shape), grid.affine @ homogeneous(np.diag(steps), (steps - 1) / 2))
        layers = {name: one.take([number], axis) for name, one in self.layers.items()} | {
            "posed": self._said(self.evidence[0], coarse),
            "final": self._said(self.evidence[1], coarse),
            "confidence": pictures.doubt_shades(confidence_on(self.confidence, coarse).local),
        }
        shown = facing.axes(axis)
        places = np.moveaxis(
            facing.flat(self.deformed.take([number], axis + 1)[shown], axis), 0, -1
        )
        shares = 0.5 + ((places + 0.5) / np.take(grid.shape, shown) - 0.5) * facing.ways
        flat = {name: facing.flat(one, axis) for name, one in layers.items()}
        return Plane(flat, facing.aspect(grid, axis), facing.sides(grid, axis), shares)
