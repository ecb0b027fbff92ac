"""A finished registration as the package holds it. Users get it wrapped in a `Result`."""

from dataclasses import dataclass
from pathlib import Path

from claire_py.errors import InputError
from claire_py.geometry import FileGrid
from claire_py.io.reading import open_image
from claire_py.parallel.volume import Volume
from claire_py.parallel.world import World
from claire_py.report.contents import Report
from claire_py.report.viewer import Sheet
from claire_py.transport.mapping import Mapping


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
