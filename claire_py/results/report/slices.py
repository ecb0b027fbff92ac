"""Cuts the planes that the report shows out of the volumes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Grid, homogeneous, move_points
from claire_py.images.intensities import window_of
from claire_py.maps.mapping import regrid
from claire_py.pose.evidence import Evidence
from claire_py.pose.matcher import BlockMatcher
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


def _grey(values: Array, low: float, top: float) -> Array:
    return np.nan_to_num((values - low) / (1.1 * (top - low) or 1)).clip(0, 1)


@dataclass(frozen=True)
class Slicer:
    """photograph: show a 2D image as a picture viewer would. oriented: its file tells its sides."""

    fixed: Volume
    moving: Volume
    warped: Volume
    warp: Volume
    det: Volume
    matrix: Array
    matcher: BlockMatcher
    evidence: Evidence
    photograph: bool
    oriented: bool

    def sheet(self) -> SliceSheet:
        grid = self.fixed.grid
        if grid.planar:
            return SliceSheet([[self._cut(0, 0)()]])
        indices = move_points(grid.to_index, self.matcher.points(self.matrix))
        places = np.rint(np.percentile(indices, _STEPS, 0)).clip(0, np.array(grid.shape) - 1)
        places = self.fixed.world.broadcast(places.astype(int))
        cuts = [self._cut(axis, row[axis]) for row in places for axis in range(3)]
        planes = self.fixed.world.shared(lambda finish: finish(), cuts)
        return SliceSheet([planes[first : first + 3] for first in range(0, len(planes), 3)])

    @cached_property
    def _windows(self) -> list[tuple[float, ...]]:
        return [window_of(v.thinned(_SAMPLE).local)[:2] for v in (self.fixed, self.moving)]

    def _said(self, evidence: Evidence, grid: Grid) -> Array:
        """Return what the blocks say across a grid, on the finest scale that says much."""
        most = evidence.strongest.weighed.support
        matches = [m for m in evidence.scales if m.weighed.support >= 0.7 * most][-1]
        elsewhere = np.where(matches.weighed.odds < 0.5, pictures.DISAGREES, pictures.UNDECIDED)
        kinds = np.where(matches.agreeing & (matches.weighed.odds > 1), pictures.AGREES, elsewhere)
        shape = np.minimum(grid.shape, _BLOCK_PIXELS[len(self.fixed.grid.axes)])
        steps = grid.shape / shape
        affine = grid.affine @ homogeneous(np.diag(steps), (steps - 1) / 2)
        placed = Grid(tuple(shape), np.linalg.solve(self.matcher.in_fixed(self.matrix), affine))
        return np.r_[kinds, pictures.UNJUDGED][matches.blocks_at(placed)]

    def _cut(self, axis: int, index: int) -> Callable[[], Plane]:
        """All ranks take part in this. Any one may then call what it returns."""
        whole = self.fixed.grid
        steps = np.array([math.ceil(n / _PIXELS[len(whole.axes)]) for n in whole.shape])
        picks = [np.arange(0, n, step) for n, step in zip(whole.shape, steps, strict=True)]
        picks[axis], (up, right) = np.array([index]), (a for a in range(3) if a != axis)
        lattice = homogeneous(np.diag(steps), [p[0] for p in picks])
        grid = Grid(tuple(map(len, picks)), whole.affine @ lattice)
        way = -1 if self.photograph else 1

        def flat(local: Array) -> Array:
            return local.squeeze(axis - 3)[..., ::way, ::way]

        fixed, after, det, warp = (
            flat(volume.picked(picks).local)
            for volume in (self.fixed, self.warped, self.det, self.warp)
        )
        before = flat(regrid(self.moving, grid, order=0).whole())
        windows, posed = self._windows, self.matcher.evidence(self.matrix)

        def finish() -> Plane:
            # Where the deformation alone takes each pixel, in pixels.
            pull = grid.to_index @ np.linalg.inv(self.matrix)
            nodes = flat(np.indices(grid.shape, np.float32))
            linear = (pull @ grid.affine - np.eye(4))[[up, right]].astype(np.float32)
            steps = np.tensordot(linear[:, :3], nodes, 1) + linear[:, 3, None, None]
            steps += np.tensordot(pull[[up, right], :3].astype(np.float32), warp, 1)
            sides, towards = grid.spacing * grid.shape, way * grid.affine[:3].T
            return Plane(
                _grey(fixed, *windows[0]),
                _grey(before, *windows[1]),
                _grey(after, *windows[1]),
                det / float(np.linalg.det(self.matrix)),
                flat(self._said(posed, grid)),
                flat(self._said(self.evidence, grid)),
                np.moveaxis(np.indices(fixed.shape, np.float32) + way * steps, 0, -1),
                sides[right] / sides[up],
                tuple(map(_letter, (-towards[right], towards[right], towards[up]))) * self.oriented,
            )

        return finish
