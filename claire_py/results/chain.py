"""Maps in a row, through which an image is resampled once."""

import functools
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from claire_py.errors import InputError
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, FileGrid, Grid, require_one_dimension
from claire_py.images.background import sample_of
from claire_py.images.casting import as_stored
from claire_py.images.sampling import Sampling, aliasing, footprint
from claire_py.io.source import Source
from claire_py.io.stated import AS_IT_IS
from claire_py.kernels.backend import CPU, Backend
from claire_py.large import paging, streams
from claire_py.large.scratch import Scratch
from claire_py.large.streaming import ImageStream
from claire_py.maps.composite import CompositeTransform
from claire_py.maps.interpolators import interpolated
from claire_py.maps.mapping import warp_of
from claire_py.results.links import FieldLink, Given, Link, MatrixLink, ResultLink, open_link
from claire_py.runtime import memory
from claire_py.runtime.allowance import bytes_text, memory_per_rank
from claire_py.runtime.sameness import require_same
from claire_py.runtime.world import World

_BACKWARDS = "inverse:"
_MOST_TILT = 1e-3
_COPIES = 2  # Of a volume: as it was read, and with its ghost layers.
_GATHERED_COPIES = 3  # Of all volumes, while they are joined and laid out for a library.
_TURNING, _MOVING_POINTS = 110, 40  # Bytes a voxel.
_POINTS_AT_ONCE = 1 << 17


class _PlacedLink(NamedTuple):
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


class Chain:
    """maps: each one's moving space is the fixed space of the one before.

    inverse: go through all of them backwards. like: its grid is the output's.
    """

    def __init__(
        self, maps: Sequence[Given], world: World, inverse: bool = False, like: Source | None = None
    ) -> None:
        self.world, self._like, self._steps = world, like, list[_PlacedLink]()
        opened: dict[object, Link] = {}
        for given in maps[:: -1 if inverse else 1]:
            backwards = False
            if isinstance(given, str | os.PathLike):
                backwards = (name := os.fspath(given)).startswith(_BACKWARDS)
                given = Path(name.removeprefix(_BACKWARDS))
            require_same(world, "the direction of a map", backwards, "give all ranks the same maps")
            key = given if isinstance(given, Path) else id(given)
            link = opened.get(key) or open_link(given, world)
            if not isinstance(link, MatrixLink):  # What that means depends on its place.
                opened[key] = link
            self._steps.append(_PlacedLink(link, backwards != inverse))
            if len(opened) > 1:
                self._require(0, f"a chain of {len(maps)} maps", ", or take it in several steps")
        self._like = like and AS_IT_IS.applied(
            replace(like, assumptions=[]), self._steps[-1].target
        )

    def _need(self, more: float) -> int:
        """Return each rank's peak, if all together hold so many bytes beside the stored maps."""
        stored = sum(link.bytes_stored for link in {step.link for step in self._steps})
        return memory.predicted(stored + more, 1, self.world.size)

    def _require(self, more: float, what: str, alternative: str = "") -> None:
        memory.require_bytes(self.world, self._need(more), what, alternative)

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
        notes = [f"{link.name} {note}" for link, _ in self._steps for note in link.assumptions]
        return notes + (self._like.warnings if self._like else [])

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
        """Go link by link, so that only one need have its own warp at hand."""
        warp = None
        for step in self._steps[::-1]:
            own = warp is None and step.target and grid.matches(step.target.grid)
            warp = (step.link.own_warp(step.inverse) if own else None) or warp_of(
                functools.partial(step.link.move, inverse=step.inverse), grid, self.world, warp
            )
            if len(self._steps) > 1:
                step.link.release()
        assert warp is not None
        return warp

    @property
    def matrix(self) -> Array:
        """The product of the links' linear parts, once they are placed."""
        return functools.reduce(np.matmul, (step.matrix for step in self._steps))

    def footprint(self, image: Source) -> Array:
        return footprint(image.file_grid.grid, self.matrix, self.output_grid().grid)

    def notes(self, image: Source, sampling: Sampling) -> list[str]:
        """Return the warnings about an image that has been carried."""
        notes = streams.direction_notes(image, self.output_grid())
        if sampling.how == "area" or sampling.exact:
            return notes
        return notes + aliasing(image.name, self.footprint(image), "add --interpolation area")

    def _bytes_of_warp(self) -> float:
        size = self.output_grid().grid.size
        largest = max(link.voxels(inverse) for link, inverse in self._steps)
        return memory.FILES * max(size, largest) + 2 * memory.FIELD * size * (len(self._steps) > 1)

    def _bytes_whole(self, image: Source, sampling: Sampling, gathered: bool) -> float:
        """Return what all ranks need for `carried`. gathered: each gets the whole output."""
        size, width = self.output_grid().grid.size, sampling.dtype(image).itemsize
        read = _COPIES * width * image.file_grid.grid.size * (1 + image.held * image.volumes)
        more = _TURNING * bool(image.intent) + width * image.channels * image.colour
        more += _GATHERED_COPIES * width * image.volumes * self.world.size * gathered
        return max(self._bytes_of_warp(), read + (memory.FIELD + 2 * width + more) * size)

    def carried(
        self, image: Source, sampling: Sampling, gathered: bool = False, alternative: str = ""
    ) -> Iterator[Volume]:
        """Return the image's frames on the output's grid. Bad input is refused at once.

        alternative: a remedy to add, if memory is short.
        """
        grid, world = self.output_grid(), self.world
        self._connect(image)
        onto = f" onto the grid of {self._like.name}" if self._like else ""
        need = self._bytes_whole(image, sampling, gathered)
        self._require(need, f"carrying {image.name}{onto}", alternative)
        periodic, area, warp = self._periodic, self.footprint(image), self._warp(grid.grid)
        dtype = None if sampling.exact and not image.intent else np.float32
        read = functools.lru_cache(1)(lambda index: image.frame(world, index, dtype))
        fills = sampling.fills(image, lambda index: sample_of(read(index)))

        def carry(index: int) -> Volume:
            fill, frame = next(fills), read(index)
            read.cache_clear()
            sampling.require_held(image, frame.local.dtype)
            moved = interpolated(frame, warp, sampling.how, fill, periodic, area)
            if image.colour and dtype:  # Overshoot would not fit in a byte.
                moved.local.clip(0, max(frame.range()[1], fill), out=moved.local)
            return moved

        frames: Iterable[Volume] = map(carry, range(image.volumes))
        if image.intent:
            frames = streams.turned_like(image, list(frames), warp, grid)
        return map(lambda one: one.holding(as_stored(one.local, sampling.stored)), frames)  # noqa: C417

    def whole_warp(self) -> Volume:
        """Return how far all the links together move each node of the output's grid."""
        grid = self.output_grid().grid
        self._connect(None)
        self._require(self._bytes_of_warp(), "composing these maps", ", or write it to a file")
        return self._warp(grid)

    @property
    def _periodic(self) -> bool:
        return all(
            isinstance(link, ResultLink) and link.finished.mapping.periodic
            for link, _ in self._steps
        )

    def sources(self, image: Source) -> list[Source]:
        """Return all that `streamed` reads in chunks."""
        return [image, *(file.field for file in self._files if isinstance(file.field, Source))]

    @property
    def _files(self) -> list[FieldLink]:
        return list(dict.fromkeys(file for link, _ in self._steps for file in link.files))

    @property
    def bytes_of_maps(self) -> float:
        """What each rank holds of them in `streamed`."""
        return sum(link.bytes_held(inverse) for link, inverse in set(self._steps))

    def bytes_in_chunks(self, image: Source) -> int:
        """Return each rank's peak in `streamed`."""
        caches = sum(paging.memory_bytes(source, self.world) for source in self.sources(image))
        return memory.with_chunks(self.bytes_of_maps + caches, self.world)

    def streams(self, image: Source, sampling: Sampling, gathered: bool) -> bool:
        """Tell whether to carry the image in chunks. Refuse it if it fits in neither way."""
        world, grids = self.world, [self.output_grid(), *(s.file_grid for s in self.sources(image))]
        whole = self._need(self._bytes_whole(image, sampling, gathered))
        have = memory_per_rank(world)
        large = memory.streams(world, max(one.grid.size for one in grids))
        if self._periodic or not (large or whole > have):
            return False
        if (least := min(whole, need := self.bytes_in_chunks(image))) > have:
            raise InputError(
                f"{bytes_text(have)} of memory is too little to carry {image.name}, even in "
                f"chunks; allow at least {memory.rounded_up(least)}, as with --memory"
            )
        return need <= have

    @property
    def warp_is_large(self) -> bool:
        """Whether the whole warp is better made chunk by chunk."""
        large = memory.streams(self.world, self.output_grid().grid.size)
        tight = self._need(self._bytes_of_warp()) > memory_per_rank(self.world)
        return (large or tight) and not self._periodic

    def in_chunks(
        self, image: Source | None, scratch: Scratch, backend: Backend = CPU
    ) -> CompositeTransform:
        """Return the whole map, so that each rank can move any chunk of the output's grid."""
        for number, file in enumerate(self._files):
            assert isinstance(file.field, Source)
            file.field = paging.paged(file.field, scratch, f"field{number}")
        self._connect(image)
        for link, _ in self._steps:
            link.prepare_on(backend)
        (last, *others), grid = self._steps[::-1], self.output_grid()
        components = [
            *last.link.components(
                last.inverse, bool(last.target and grid.grid.matches(last.target.grid))
            )
        ]
        components += [
            component for link, inverse in others for component in link.components(inverse, False)
        ]
        return CompositeTransform(components).on(backend)

    def streamed(
        self, image: Source, sampling: Sampling, scratch: Scratch, backend: Backend = CPU
    ) -> ImageStream:
        """As `carried`, chunk by chunk."""
        composite = self.in_chunks(image, scratch, backend)
        image, area = paging.paged(image, scratch, "input"), self.footprint(image)
        return streams.carried(composite, image, self.output_grid(), sampling, self.world, area)

    def require_room_for(self, name: str, held: float) -> None:
        """Refuse points of which each rank would hold so many bytes, beside the maps."""
        largest = max(link.voxels(not inverse) for link, inverse in self._steps)
        maps = _MOVING_POINTS * largest * memory.fits(self.world, largest, memory.FILES)
        self._require(maps + held * self.world.size, f"carrying {name}", ", or split the file")

    def carried_points(self, points: Array) -> Array:
        """Carry points (n, 3), which every rank holds, the way that images go."""
        self._connect(None)
        moved, alone = np.array(points, np.float64), len(self._steps) == 1
        for link, inverse in self._steps:
            # A result by itself needs no grid.
            move = (
                link.finished.mapping.move if alone and isinstance(link, ResultLink) else link.move
            )
            for first in range(0, len(moved), _POINTS_AT_ONCE):
                some = moved[first : first + _POINTS_AT_ONCE]
                some[...] = move(some, not inverse)
            if not alone:
                link.release()
        return moved


def _require_meeting(name: str, grid: Grid, other_name: str, other: Grid) -> None:
    require_one_dimension(name, grid, other_name, other, "give images and maps of one dimension")
    if not grid.meets(other):
        raise InputError(
            f"{name} lies outside {other_name}; "
            "check the headers, and the order and direction of the maps"
        )
    if grid.planar and abs(grid.directions[:, 0] @ other.directions[:, 0]) < 1 - _MOST_TILT:
        raise InputError(f"{name} is not in the plane of {other_name}; give 2D maps for 2D images")
