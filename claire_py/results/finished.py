"""A finished registration as the package holds it. Users get it wrapped in a `Result`."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from claire_py.errors import InputError
from claire_py.geometry import Array, FileGrid
from claire_py.io.reading import open_image
from claire_py.io.source import Source
from claire_py.parallel.volume import Volume
from claire_py.parallel.world import World
from claire_py.report.contents import Report
from claire_py.report.viewer import Sheet
from claire_py.transport.mapping import Mapping, resample


@dataclass(eq=False)
class Finished:
    """warped: the moving image on the fixed grid, or its file. sheet: the page's pictures."""

    mapping: Mapping
    fixed: FileGrid
    moving: FileGrid
    report: Report
    warped: Volume | Path | None = None
    sheet: Sheet | None = None

    @property
    def world(self) -> World:
        return self.mapping.world

    def warp(self, inverse: bool = False) -> Volume:
        if inverse:
            return self.mapping.warp(self.moving.grid, inverse=True)
        return self.mapping.on_region()

    def warped_volume(self) -> Volume:
        if isinstance(self.warped, Path):
            return open_image(self.warped, self.world).frame(self.world)
        if self.warped is None:
            raise InputError(
                "the result's folder holds no warped image; use apply on the moving image"
            )
        return self.warped

    def carried(self, source: Source, labels: bool, inverse: bool) -> Iterator[Volume]:
        """Yield an image's frames in fixed space, or in moving space if `inverse`."""
        grid = source.file_grid.grid
        require_dimension(source, self.fixed)
        warp = self.warp(inverse)
        home, space = (self.fixed, "fixed") if inverse else (self.moving, "moving")
        if not grid.meets(home.grid):
            raise InputError(
                f"{source.name} lies outside the {space} image; check its header, and --inverse"
            )
        for index in range(source.frames):
            frame = source.frame(self.world, index, None if labels else np.float32)
            yield (
                resample(frame, warp, 0)
                if labels
                else resample(frame, warp, periodic=self.mapping.periodic)
            )


def require_dimension(source: Source, fixed: FileGrid) -> None:
    if source.file_grid.grid.planar != fixed.grid.planar:
        raise InputError(
            f"{source.name} and the registration differ in dimension; "
            f"give a {3 - fixed.grid.planar}D image"
        )


def checked_points(points: ArrayLike) -> Array:
    points = np.array(points, float)
    if points.ndim != 2 or points.shape[1] != 3 or not np.isfinite(points).all():
        raise InputError(
            f"the points have shape {points.shape}; give finite numbers of shape (n, 3)"
        )
    return points
