"""Cuts the planes that the report shows out of the volumes."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Grid, homogeneous, move_points
from claire_py.images.intensities import window_of
from claire_py.maps.mapping import regrid
from claire_py.pose.evidence import Evidence
from claire_py.pose.matcher import BlockMatcher
from claire_py.results.confidence import confidence_on
from claire_py.results.report import pictures
from claire_py.results.report.pictures import Plane
from claire_py.results.report.viewer import SliceSheet

_PIXELS, _BLOCK_PIXELS = {2: 900, 3: 320}, {2: 256, 3: 64}
_STEPS = (15, 32, 50, 68, 85)  # Percentiles of the shared anatomy along an axis.
_SAMPLE = 50_000
_TOWARDS = ("LR", "PA", "IS")


def _letter(direction: Array) -> str:
    axis = int(np.abs(direction).argmax())
    return _TOWARDS[axis][int(direction[axis] > 0)]


@dataclass(frozen=True)
class Slicer:
    """photograph: show a 2D image as a picture viewer would. oriented: its file tells its sides."""

    fixed: Volume
    moving: Volume
    warped: Volume
    warp: Volume
    det: Volume
    confidence: Volume
    matrix: Array
    matcher: BlockMatcher
    evidence: Evidence
    photograph: bool
    oriented: bool

    def sheet(self) -> SliceSheet:
        grid = self.fixed.grid
        if grid.planar:
            return SliceSheet([[self._cut(0, 0)]])
        indices = move_points(grid.to_index, self.matcher.points(self.matrix))
        places = np.rint(np.percentile(indices, _STEPS, 0)).clip(0, np.array(grid.shape) - 1)
        places = self.fixed.world.broadcast(places.astype(int))
        return SliceSheet([[self._cut(axis, row[axis]) for axis in range(3)] for row in places])

    @cached_property
    def _windows(self) -> list[tuple[float, ...]]:
        return [window_of(v.thinned(_SAMPLE).local)[:2] for v in (self.fixed, self.moving)]

    def _cut(self, axis: int, index: int) -> "_GatheredPlane":
        whole = self.fixed.grid
        steps = np.array([math.ceil(n / _PIXELS[len(whole.axes)]) for n in whole.shape])
        picks = [np.arange(0, n, step) for n, step in zip(whole.shape, steps, strict=True)]
        picks[axis] = np.array([index])
        lattice = homogeneous(np.diag(steps), [p[0] for p in picks])
        grid = Grid(tuple(map(len, picks)), whole.affine @ lattice)
        fixed, after, det, warp = (
            volume.picked(picks).local for volume in (self.fixed, self.warped, self.det, self.warp)
        )
        return _GatheredPlane(
            grid=grid,
            axis=axis,
            images=(fixed, regrid(self.moving, grid, order=0).whole(), after),
            windows=self._windows,
            det=det,
            confidence=self.confidence,
            warp=warp,
            matrix=self.matrix,
            evidence=(self.matcher.evidence(self.matrix), self.evidence),
            blocks_to_fixed=self.matcher.in_fixed(self.matrix),
            way=-1 if self.photograph else 1,
            oriented=self.oriented,
        )


@dataclass(frozen=True)
class _GatheredPlane:
    """What all ranks have gathered of a plane. Only the one that draws it need do the rest.

    images: the fixed one, and the moving one before and after. evidence: of the pose, and the map.
    """

    grid: Grid
    axis: int
    images: tuple[Array, Array, Array]
    windows: list[tuple[float, ...]]
    det: Array
    confidence: Volume
    warp: Array
    matrix: Array
    evidence: tuple[Evidence, Evidence]
    blocks_to_fixed: Array
    way: int
    oriented: bool

    def _flat(self, local: Array) -> Array:
        return local.squeeze(self.axis - 3)[..., :: self.way, :: self.way]

    def _grey(self, image: int) -> Array:
        values, (low, top) = self._flat(self.images[image]), self.windows[image > 0]
        return np.nan_to_num((values - low) / (1.1 * (top - low) or 1)).clip(0, 1)

    def _said(self, evidence: Evidence) -> Array:
        """Return what the blocks say across the plane, on the finest scale that says much."""
        grid, most = self.grid, evidence.strongest.weighed.support
        matches = [m for m in evidence.scales if m.weighed.support >= 0.7 * most][-1]
        elsewhere = np.where(matches.weighed.odds < 0.5, pictures.DISAGREES, pictures.UNDECIDED)
        kinds = np.where(matches.agreeing & (matches.weighed.odds > 1), pictures.AGREES, elsewhere)
        shape = np.minimum(grid.shape, _BLOCK_PIXELS[len(matches.lattice.axes)])
        steps = grid.shape / shape
        affine = grid.affine @ homogeneous(np.diag(steps), (steps - 1) / 2)
        placed = Grid(tuple(shape), np.linalg.solve(self.blocks_to_fixed, affine))
        return self._flat(np.r_[kinds, pictures.UNJUDGED][matches.blocks_at(placed)])

    def __call__(self) -> Plane:
        grid, (up, right) = self.grid, (a for a in range(3) if a != self.axis)
        # Where the deformation alone takes each pixel, in pixels.
        pull = grid.to_index @ np.linalg.inv(self.matrix)
        linear = (pull @ grid.affine - np.eye(4))[[up, right]]
        steps = np.tensordot(linear[:, :3], self._flat(np.indices(grid.shape)), 1)
        steps += np.tensordot(pull[[up, right], :3], self._flat(self.warp), 1)
        steps += linear[:, 3, None, None]
        sides, towards = grid.spacing * grid.shape, self.way * grid.affine[:3].T
        return Plane(
            self._grey(0),
            self._grey(1),
            self._grey(2),
            self._flat(self.det) / float(np.linalg.det(self.matrix)),
            self._flat(confidence_on(self.confidence, grid).local),
            self._said(self.evidence[0]),
            self._said(self.evidence[1]),
            np.moveaxis(np.indices(steps.shape[1:]) + self.way * steps, 0, -1),
            sides[right] / sides[up],
            tuple(map(_letter, (-towards[right], towards[right], towards[up]))) * self.oriented,
        )
