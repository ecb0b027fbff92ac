"""A finished registration as the package holds it. Users get it wrapped in a `Result`."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from claire_py.errors import InputError
from claire_py.fields.volume import Volume
from claire_py.geometry import FileGrid
from claire_py.images.sampling import warped_image
from claire_py.io.inputs import Inputs
from claire_py.io.reading import open_image
from claire_py.io.source import Source
from claire_py.kernels.backend import CPU
from claire_py.maps.mapping import Mapping
from claire_py.results.confidence import confidence_on
from claire_py.results.report.contents import Report
from claire_py.results.report.viewer import SliceSheet
from claire_py.runtime import memory
from claire_py.runtime.world import World


@dataclass(eq=False)
class Registration:
    """warped: the moving image on the fixed grid, or its file; or, if that is too large to hold,
    the moving image itself. sheet: the page's pictures. inputs: saving must spare them.
    confidence: a `Confidence.field`. Results before format 7 have none.
    """

    mapping: Mapping
    fixed: FileGrid
    moving: FileGrid
    report: Report
    warped: Volume | Path | Source | None = None
    sheet: SliceSheet | None = None
    confidence: Volume | None = None
    inputs: Inputs = field(default_factory=Inputs)

    @property
    def world(self) -> World:
        return self.mapping.world

    @property
    def fill(self) -> float | None:
        """What the user wants `warped` to have beyond the moving image."""
        return None if (stated := self.report.get("fill")) is None else float(stated)

    def at_home(self) -> "Registration":
        """Return it with nothing on a GPU."""
        if self.mapping.backend is CPU:
            return self
        warped = self.warped.at_home() if isinstance(self.warped, Volume) else self.warped
        return replace(self, mapping=self.mapping.at_home(), warped=warped)

    @property
    def in_chunks(self) -> bool:
        """Whether its files are to be written chunk by chunk."""
        if isinstance(self.warped, Volume | Source) or self.mapping.periodic:
            return isinstance(self.warped, Source)
        largest = max(self.fixed.grid.size, self.moving.grid.size)
        return not memory.fits(self.world, largest, memory.FILES)

    def warp(self, inverse: bool = False) -> Volume:
        size, remedy = (self.moving if inverse else self.fixed).grid.size, ", or write it to a file"
        if not isinstance(self.warped, Volume):
            memory.require(self.world, size, memory.FILES, "the whole map", remedy)
        if inverse:
            return self.mapping.warp(self.moving.grid, inverse=True)
        return self.mapping.on_region()

    def stored_confidence(self) -> Volume:
        if self.confidence is None:
            raise InputError("this result is from a release without confidence; register again")
        return self.confidence

    def confidence_volume(self) -> Volume:
        return confidence_on(self.stored_confidence(), self.fixed.grid, self.world)

    def warped_volume(self) -> Volume:
        if isinstance(self.warped, Path):
            return open_image(self.warped, self.world).frame(self.world)
        if isinstance(self.warped, Source):
            warp = self.warp()
            memory.require(self.world, self.moving.grid.size, memory.FILES, self.warped.name)
            return warped_image(self.warped.grey(self.world), warp, self.fill)
        if self.warped is None:
            raise InputError(
                "the result's folder holds no warped image; use apply on the moving image"
            )
        return self.warped
