"""A finished registration as the package holds it. Users get it wrapped in a `Result`."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from claire_py.errors import InputError
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, FileGrid
from claire_py.images.casting import as_stored
from claire_py.images.sampling import Sampling, warped_image
from claire_py.io.inputs import Inputs
from claire_py.io.reading import open_image
from claire_py.io.source import Source
from claire_py.kernels.backend import CPU
from claire_py.maps.mapping import Mapping, jacobian
from claire_py.pose.verdict import ALIGNED, FAILED
from claire_py.results.confidence import confidence_on
from claire_py.results.report.contents import Report
from claire_py.results.report.viewer import SliceSheet
from claire_py.runtime import memory
from claire_py.runtime.world import World


@dataclass(eq=False)
class Registration:
    """warped: the moving image on the fixed grid, or its file; or, if that is too large to hold,
    the moving image itself. sheet: the page's pictures. inputs: saving must spare them.
    inverse_warped: the fixed image, or the file that has it on the moving grid.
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
    inverse_warped: Volume | Path | Source | None = None

    @property
    def world(self) -> World:
        return self.mapping.world

    @property
    def sampling(self) -> Sampling:
        """What the user wants `warped` to have beyond the moving image, and to be stored in."""
        fill, dtype = self.report.get("fill"), self.report.get("dtype")
        stored = None if dtype is None else np.dtype(dtype)
        return Sampling(fill=None if fill is None else float(fill), stored=stored)

    @property
    def outcome(self) -> str:
        """Blocks give no evidence on a section or a frame. The first reports know no doubt."""
        if evidence := self.report.get("evidence"):
            return evidence["outcome"]
        if member := self.report.get("member"):
            return member["verdict"]
        return ALIGNED if self.report["looks_aligned"] else FAILED

    def at_home(self) -> "Registration":
        """Return it with nothing on a GPU."""
        if self.mapping.backend is CPU:
            return self
        warped, back = (
            one.at_home() if isinstance(one, Volume) else one
            for one in (self.warped, self.inverse_warped)
        )
        return replace(self, mapping=self.mapping.at_home(), warped=warped, inverse_warped=back)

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

    def jacobian(self) -> Volume:
        return jacobian(self.warp(), self.mapping.matrix)

    def log_jacobian(self) -> Volume:
        det = self.jacobian().on(CPU)
        return det.holding(log_of_deformation(det.local, self.mapping.matrix))

    def warped_volume(self) -> Volume:
        image, sampling = self.warped, self.sampling
        if not isinstance(image, Volume):
            image = self._carried(image, False, sampling.fill)
        if sampling.stored is None:
            return image
        return (image := image.on(CPU)).holding(as_stored(image.local, sampling.stored))

    def inverse_warped_volume(self) -> Volume:
        return self._carried(self.inverse_warped, True, None)

    def _carried(
        self, image: Volume | Path | Source | None, inverse: bool, fill: float | None
    ) -> Volume:
        if isinstance(image, Path):
            return open_image(image, self.world).frame(self.world)
        if image is None:
            name, side = ("inverse_warped", "fixed") if inverse else ("warped", "moving")
            raise InputError(
                f"the result's folder holds no {name} image; use apply on the {side} image"
            )
        warp = self.warp(inverse)
        if isinstance(image, Source):
            memory.require(self.world, image.file_grid.grid.size, memory.FILES, image.name)
            image = image.grey(self.world)
        return warped_image(image.on(warp.backend), warp, fill, self.mapping.periodic)


def log_of_deformation(det: Array, matrix: Array) -> Array:
    """Return log det J without the matrix's share; NaN where the map folds."""
    own = det / np.float32(np.linalg.det(matrix))
    return np.log(own, out=np.full_like(own, np.nan), where=own > 0)
