"""The two images as the stages get them, with what is dear to make from them and is shared."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from claire_py.errors import InputError
from claire_py.fields.pyramid import pyramid
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Grid, move_points
from claire_py.images.agreement import Agreement, agreement, shared_information
from claire_py.images.prepared import PreparedImage, small_copy
from claire_py.images.scan_ends import within_scan
from claire_py.io.source import Source
from claire_py.io.units import OTHER_UNIT
from claire_py.kernels.arrays import total
from claire_py.kernels.backend import CPU, to_host
from claire_py.linear.alignment import Aligner
from claire_py.pose.field_of_view import MaskedPair, in_shared_view
from claire_py.pose.matcher import BlockMatcher, matcher_of
from claire_py.runtime.run import Run

_LEAST_OVERLAP = 0.02  # Of the smaller image. With less there is nothing to fit.
_UNLIKE = 20  # Times as long. Fields of view differ less, and units of length more.
_ROUGH_VOXELS = 20_000  # Enough to tell whether the images overlap, or are related at all.
_EDGE_VOXELS = {2: 40_000, 3: 150_000}  # Enough to show their main edges.
_COPY_VOXELS = {2: 160_000, 3: 600_000}  # Half as many along each side are solved in a moment.


@dataclass(eq=False)
class SharedImage:
    """The path of a fixed image that several runs use alike. The first leaves its work here."""

    path: str
    raw: Volume | None = None
    prepared: PreparedImage | None = None

    def __fspath__(self) -> str:
        return self.path


class Pair:
    """Each part is made when it is first used, by all ranks together.

    whole: this pair before `within` narrowed it.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        masks: Sequence[Source | None],
        run: Run,
        shared: SharedImage | None = None,
    ) -> None:
        self.sources, self.masks, self._run = sources, masks, run
        # A pencil of one run's ranks need not be one of the next run's.
        self._shared = shared if run.world.size == 1 else None

    def raw(self, side: int) -> Volume:
        """Return an image in its own intensities. side: 0 for the fixed one."""
        if side or (shared := self._shared) is None:
            return self.sources[side].grey(self._run.world)
        shared.raw = shared.raw or self.sources[0].grey(self._run.world)
        return shared.raw

    @property
    def whole(self) -> "Pair":
        return self

    @cached_property
    def images(self) -> tuple[PreparedImage, PreparedImage]:
        def ready(i: int) -> PreparedImage:
            shared = None if i else self._shared
            kept = shared.prepared if shared else None
            found = kept or PreparedImage.of(self.sources[i].name, self.raw(i), self.masks[i])
            if shared:
                shared.prepared = found
            return found.on(self._run.backend)

        fixed, moving = self._run.each(ready, (0, 1))
        return fixed, moving

    @property
    def fixed(self) -> PreparedImage:
        return self.images[0]

    @property
    def moving(self) -> PreparedImage:
        return self.images[1]

    @cached_property
    def matcher(self) -> BlockMatcher:
        return matcher_of(self.images, self._run)

    @cached_property
    def aligner(self) -> Aligner:
        """Both images' pyramids, and the linear fits on them."""
        fixed, moving = self._fitted()
        here = pyramid(*fixed.cropped())
        there = pyramid(moving.image, moving.mask, like=here[0])
        # Further from the optimum, a background of zeros still says where the anatomy is not.
        here[0], there[0] = within_scan(here[0], fixed), within_scan(there[0], moving)
        return Aligner(here, there, self._run.world)

    @cached_property
    def copies(self) -> tuple[PreparedImage, PreparedImage]:
        """Small ones, which are whole on every rank."""
        most = _COPY_VOXELS[len(self.fixed.grid.axes)]
        # A coarse voxel at a mask's rim mixes in what is hidden, as a skull does at a brain's.
        least = most // 2 if any(one.mask is not None for one in self.images) else 0
        fixed, moving = self._run.each(lambda one: small_copy(one, most, least), self._compared())
        return fixed, moving

    def _fitted(self) -> tuple[PreparedImage, PreparedImage]:
        return self.images

    def _compared(self) -> tuple[PreparedImage, PreparedImage]:
        return self.images

    def within(self, matrix: Array) -> "Pair":
        """Return the pair masked to the view that its images share under this matrix."""
        self.matcher = self.matcher.suited_to(matrix)
        shared = _SharedView(self, matrix, self._run)
        for before, after in zip(self.images, shared.images, strict=True):
            if after is not before:
                news = f"{after.name} ends where the other goes on; that edge is ignored"
                self._run.tell("input", news)
        return self if shared._fitted() == self.images else shared

    def release(self) -> None:
        """Free all but the matcher and the copies. A later use reads the images again."""
        _ = self.copies
        for pair in (self, self.whole):
            vars(pair).pop("images", None)
            vars(pair).pop("aligner", None)

    def overlaps(self, matrix: Array) -> bool:
        level = self.aligner.level_near(_ROUGH_VOXELS)
        measure = self.aligner.measure("ssd", level, matrix)
        other, covered = measure.moving, measure.resampled(matrix)[1]
        scale = abs(
            np.linalg.det(matrix[:3, :3])
            * np.linalg.det(level.grid.affine)
            / np.linalg.det(other.grid.affine)
        )
        smaller = level.weight if level.grid.planar else min(level.weight, other.weight / scale)
        return bool(total(covered) > _LEAST_OVERLAP * smaller)

    def require_overlap(self, matrix: Array) -> None:
        if not self.overlaps(matrix):
            remedy = "check their headers, or add the global stage"
            raise InputError(
                f"{self.fixed.name} and {self.moving.name} do not overlap"
                + (f", and {doubt}" if (doubt := self.unlike_sizes) else f"; {remedy}")
            )

    @property
    def unlike_sizes(self) -> str:
        """A warning, if the headers make one image so much larger that a unit must be wrong."""
        small, large = sorted(self.images, key=lambda one: one.grid.longest_side)
        if (times := large.grid.longest_side / small.grid.longest_side) < _UNLIKE:
            return ""
        return (
            f"{large.name} is {times:.0f} times as long as {small.name}; check their voxel sizes, "
            f"which are {large.grid.finest_spacing:g} and {small.grid.finest_spacing:g} mm"
        )

    def warn_of_assumptions(self, guides: Sequence[Source], matrix: Array) -> None:
        """Tell what the readers had to assume, and whether the voxel sizes look wrong."""
        for source in filter(None, (*self.sources, *self.masks, *guides)):
            for note in source.warnings:
                self._run.warn(note)
        growth = self.fixed.grid.growth(matrix)
        if max(growth, 1 / growth) > OTHER_UNIT:
            self._run.warn(
                f"the moving image is {growth:.3g} times as large as the fixed one, and det J "
                "includes that; check their voxel sizes with `claire-py info`"
            )
        elif self.unlike_sizes:
            self._run.warn(self.unlike_sizes)

    def agreement(self, matrix: Array) -> Agreement:
        level = self.aligner.level_near(_EDGE_VOXELS[len(self.fixed.grid.axes)])
        warped, covered = to_host(self.aligner.measure("ssd", level, matrix).resampled(matrix))
        return agreement(level.image.on(CPU), level.image.holding(warped), covered)

    def likeness(self, matrix: Array) -> float:
        """Return how much one image tells of the other, from 0 to 1, under a rough pose."""
        level = self.aligner.level_near(_ROUGH_VOXELS)
        warped = to_host(self.aligner.measure("ssd", level, matrix).resampled(matrix)[0])
        return self._run.world.broadcast(shared_information(to_host(level.image.local), warped))


class PreparedPair(Pair):
    """Of images that are at hand, and have no files to be read from again."""

    def __init__(self, fixed: PreparedImage, moving: PreparedImage, run: Run) -> None:
        super().__init__((), (None, None), run)
        self._images = fixed, moving

    @cached_property
    def images(self) -> tuple[PreparedImage, PreparedImage]:
        return self._images


class _SharedView(Pair):
    def __init__(self, whole: Pair, matrix: Array, run: Run) -> None:
        super().__init__(whole.sources, whole.masks, run)
        self._whole, self._matrix = whole, matrix
        self.images, self.matcher = self._view()

    def _view(self) -> MaskedPair:
        return in_shared_view(*self.whole.images, self.whole.matcher, self._matrix)

    @property
    def whole(self) -> Pair:
        return self._whole

    @cached_property
    def images(self) -> tuple[PreparedImage, PreparedImage]:
        return self._view().images

    def _compared(self) -> tuple[PreparedImage, PreparedImage]:
        """Leave out what lies far from an image that is stripped."""
        (fixed, moving), matrix, before = self.images, self._matrix, self.whole.matcher
        if self.matcher.moving is not before.moving:
            fixed = replace(fixed, content=move_points(np.linalg.inv(matrix), moving.content))
        elif self.matcher.fixed is not before.fixed:
            moving = replace(moving, content=move_points(matrix, fixed.content))
        return fixed, moving

    def _fitted(self) -> tuple[PreparedImage, PreparedImage]:
        """Leave out the part of the fixed image that a small moving one does not cover."""
        (fixed, moving), matrix = self.images, self._matrix
        covered = replace(fixed, content=move_points(np.linalg.inv(matrix), moving.content))
        sizes = [np.ptp(prepared.box(), axis=0).prod() for prepared in (covered, fixed)]
        meet = fixed.grid.meets(
            Grid(moving.grid.shape, np.linalg.solve(matrix, moving.grid.affine))
        )
        small = meet and 2 * sizes[0] < sizes[1] and self.whole.fixed.mask is None
        return covered if small else fixed, moving
