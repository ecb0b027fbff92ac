"""Maps in a row, through which an image is resampled once."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import Array, FileGrid, Grid, require_one_dimension
from claire_py.io import paging
from claire_py.io.scratch import Scratch
from claire_py.io.source import Source
from claire_py.io.streaming import Stream
from claire_py.io.units import bytes_text
from claire_py.kernels.backend import CPU, Backend
from claire_py.options import INTERPOLATIONS, choose
from claire_py.parallel.allowance import memory_per_rank
from claire_py.parallel.sameness import require_same
from claire_py.parallel.volume import Volume
from claire_py.parallel.world import World
from claire_py.results import streams
from claire_py.results.links import Given, Link, ResultLink, open_link
from claire_py.runtime import memory
from claire_py.transport.interpolators import KEEP_VALUES, interpolated
from claire_py.transport.mapping import warp_of
from claire_py.transport.route import Route

_BACKWARDS = "inverse:"
_IN_BLOCKS = ", or have it written to .nii, .h5, .tif or .zarr"
_MOST_TILT = 1e-3
_COPIES = 2  # Of a volume: as it was read, and with its ghost layers.


class _Step(NamedTuple):
    """It carries images from `source` to `target`, so it moves points the other way."""

    link: Link
    inverse: bool

    @property
    def source(self) -> FileGrid | None:
        return self.link.fixed if self.inverse else self.link.moving

    @property
    def target(self) -> FileGrid | None:
        return self.link.moving if self.inverse else self.link.fixed

    @property
    def matrix(self) -> Array:
        return np.linalg.inv(self.link.matrix) if self.inverse else self.link.matrix


def interpolation_for(interpolation: str | None, labels: bool) -> str:
    how = interpolation or ("nearest" if labels else "linear")
    choose("interpolation", how, INTERPOLATIONS)
    if labels and how not in KEEP_VALUES:
        raise InputError(f"--interpolation {how} would invent labels; choose nearest or vote")
    return how


def as_carried(image: Source, interpolation: str | None, labels: bool) -> Source:
    """Labels are a palette's indices, and not its colours."""
    return (image.labels or image) if labels or interpolation == "vote" else image


class Chain:
    """maps: each one's moving space is the fixed space of the one before.

    inverse: go through all of them backwards. like: its grid is the output's.
    """

    def __init__(
        self, maps: Sequence[Given], world: World, inverse: bool = False, like: Source | None = None
    ) -> None:
        self.world, self._like, self._steps = world, like, list[_Step]()
        for given in maps[:: -1 if inverse else 1]:
            backwards = False
            if isinstance(given, str | os.PathLike):
                backwards = (name := os.fspath(given)).startswith(_BACKWARDS)
                given = Path(name.removeprefix(_BACKWARDS))
            require_same(world, "the direction of a map", backwards, "give all ranks the same maps")
            self._steps.append(_Step(open_link(given, world), backwards != inverse))

    @property
    def source(self) -> FileGrid | None:
        return self._steps[0].source

    @property
    def target(self) -> FileGrid | None:
        return self._like.file_grid if self._like else self._steps[-1].target

    @property
    def in_axial_planes(self) -> bool:
        """Whether points need no z, as far as the links can tell."""
        return all(grid.axial_plane for step in self._steps if (grid := step.link.fixed))

    @property
    def assumptions(self) -> list[str]:
        return [f"{link.name} {note}" for link, _ in self._steps for note in link.assumptions]

    def output_grid(self) -> FileGrid:
        if self.target is None:
            name = self._steps[-1].link.name
            raise InputError(f"{name} does not say which grid the output has; add --like IMAGE")
        return self.target

    def _connect(self, image: Source | None) -> None:
        """Place the links, and refuse them unless each space meets the next."""
        before = [image.file_grid if image else None, *(step.target for step in self._steps)]
        after = [*(step.source for step in self._steps[1:]), self.target]
        for step, *grids in zip(self._steps, after, before, strict=False):
            step.link.place(*grids[:: -1 if step.inverse else 1])
        reach = (image.name, image.file_grid.grid) if image else None
        for step in self._steps:
            name, (start, end) = step.link.name, ("moving", "fixed")[:: -1 if step.inverse else 1]
            source, target = (grid.grid if grid else None for grid in (step.source, step.target))
            if target and not source:
                source = Grid(target.shape, step.matrix @ target.affine)
            if reach and source:
                _require_meeting(*reach, f"the {start} space of {name}", source)
            if source := source or (reach[1] if reach else None):
                moved = Grid(source.shape, np.linalg.solve(step.matrix, source.affine))
                reach = f"the {end} space of {name}", target or moved
        if reach and self._like:
            _require_meeting(*reach, self._like.name, self._like.file_grid.grid)

    def _warp(self, grid: Grid) -> Volume:
        (last, *others), start = self._steps[::-1], None
        if last.target and grid.matches(last.target.grid):
            start = last.link.own_warp(last.inverse)
        if start is not None and not others:
            return start

        def move(points: Array) -> Array:
            for step in others if start else (last, *others):
                points = step.link.move(points, step.inverse)
            return points

        return warp_of(move, grid, self.world, start)

    def carried(self, image: Source, how: str) -> Iterator[Volume]:
        """Return the image's frames on the output's grid. Bad input is refused at once."""
        grid = self.output_grid().grid
        self._connect(image)
        output = f"the grid of {self._like.name}" if self._like else "the output's grid"
        memory.require(self.world, grid.size, memory.FILES, output, _IN_BLOCKS)
        held = _COPIES * (image.dtype.itemsize if how in KEEP_VALUES else 4)
        memory.require(self.world, image.file_grid.grid.size, held, image.name, _IN_BLOCKS)
        periodic = self._periodic
        warp, directed = self._warp(grid), image.vectors or image.tensors
        dtype = None if how in KEEP_VALUES and not directed else np.float32

        def carry(index: int) -> Volume:
            frame = image.frame(self.world, index, dtype)
            moved = interpolated(frame, warp, how, periodic)
            if image.colour and dtype:  # Overshoot would not fit in a byte.
                moved.block.clip(0, frame.range()[1], out=moved.block)
            return moved

        frames = map(carry, range(image.volumes))
        return iter(streams.turned_like(image, list(frames), warp)) if directed else frames

    @property
    def _periodic(self) -> bool:
        return all(
            isinstance(link, ResultLink) and link.finished.mapping.periodic
            for link, _ in self._steps
        )

    def sources(self, image: Source) -> list[Source]:
        """Return all that `streamed` reads in blocks."""
        fields = (file.field for link, _ in self._steps for file in link.files)
        return [image, *(field for field in fields if isinstance(field, Source))]

    @property
    def bytes_of_maps(self) -> float:
        """What each rank holds of them in `streamed`."""
        return sum(link.bytes_held(inverse) for link, inverse in self._steps)

    def bytes_in_blocks(self, image: Source) -> int:
        """Return each rank's peak in `streamed`."""
        caches = sum(paging.memory_bytes(source, self.world) for source in self.sources(image))
        return memory.with_blocks(self.bytes_of_maps + caches, self.world)

    def streams(self, image: Source) -> bool:
        """Tell whether to carry the image in blocks. Refuse it if it fits in neither way."""
        world, grids = self.world, [self.output_grid(), *(s.file_grid for s in self.sources(image))]
        if self._periodic or not memory.streams(world, max(one.grid.size for one in grids)):
            return False
        need, have = self.bytes_in_blocks(image), memory_per_rank(world)
        if need > have and not memory.fits(world, grids[0].grid.size, memory.FILES):
            raise InputError(
                f"{bytes_text(have)} of memory is too little to carry {image.name}, even in "
                f"blocks; allow at least {memory.rounded_up(need)}, as with --memory"
            )
        return need <= have

    def streamed(self, image: Source, how: str, scratch: Scratch, backend: Backend = CPU) -> Stream:
        """As `carried`, block by block."""
        for number, file in enumerate(file for link, _ in self._steps for file in link.files):
            assert isinstance(file.field, Source)
            file.field = paging.paged(file.field, scratch, f"field{number}")
        self._connect(image)
        for link, _ in self._steps:
            link.prepare_on(backend)
        (last, *others), grid = self._steps[::-1], self.output_grid()
        legs = [
            *last.link.legs(last.inverse, bool(last.target and grid.grid.matches(last.target.grid)))
        ]
        legs += [leg for link, inverse in others for leg in link.legs(inverse, False)]
        return streams.carried(
            Route(legs).on(backend), paging.paged(image, scratch, "input"), grid, how
        )

    def carried_points(self, points: Array) -> Array:
        """Carry points (n, 3), which every rank holds, the way that images go."""
        self._connect(None)
        (link, inverse), *others = self._steps
        if isinstance(link, ResultLink) and not others:  # It needs no grid.
            return link.finished.mapping.move(points, not inverse)
        for link, inverse in self._steps:
            points = link.move(points, not inverse)
        return points


def _require_meeting(name: str, grid: Grid, other_name: str, other: Grid) -> None:
    require_one_dimension(name, grid, other_name, other, "give images and maps of one dimension")
    if not grid.meets(other):
        raise InputError(
            f"{name} lies outside {other_name}; "
            "check the headers, and the order and direction of the maps"
        )
    if grid.planar and abs(grid.directions[:, 0] @ other.directions[:, 0]) < 1 - _MOST_TILT:
        raise InputError(f"{name} is not in the plane of {other_name}; give 2D maps for 2D images")
