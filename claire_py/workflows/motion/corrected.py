"""The corrected series: its volumes in order, its copy as a TIFF, and cuts through it."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np

from claire_py import boxes
from claire_py.fields.layout import Layout
from claire_py.fields.volume import Volume
from claire_py.geometry import Array
from claire_py.images.background import backgrounds, sample_of
from claire_py.images.casting import as_stored
from claire_py.io.ome_tiff import TIFF_TYPES, reserve_planes, tiff_axes
from claire_py.io.raw import Interleaved, RawArray
from claire_py.io.source import Source, native
from claire_py.kernels.points import blank_outside
from claire_py.maps.composite import CompositeTransform
from claire_py.maps.interpolators import reader_for
from claire_py.results.report.cuts import CrossCut
from claire_py.results.report.pictures import greys
from claire_py.runtime.world import World
from claire_py.workflows.motion.series import in_batches

_NEWS_EVERY = 200
_CUT_FRAMES, _CUT_VOXELS = 400, 600


def _corrected(volume: Volume, through: CompositeTransform) -> Array:
    grid = volume.grid
    indices, moved = through.indices(grid, grid), np.empty_like(volume.local)
    reader_for(volume, "lagrange").fill(indices, moved)
    moved.clip(*volume.range(), out=moved)
    # An outer slice that has moved by a voxel is still better told by itself than by air.
    wider = grid.window(-(margin := np.greater(grid.shape, 1) * 1), grid.shape + 2 * margin)
    indices += margin.astype(np.float32).reshape(3, 1, 1, 1)
    if not wider.contains(np.array([(one.min(), one.max()) for one in indices])).all():
        blank_outside(indices, wider, moved, backgrounds([sample_of(volume)])[0])
    return moved


class TimeCuts:
    """Lines through the middle of some frames, before and after. Each rank has its own frames'."""

    def __init__(self, source: Source) -> None:
        self._grid = source.file_grid
        spread = np.linspace(0, source.frames - 1, _CUT_FRAMES).round().astype(int)
        self._wanted, self._lines = set(spread.tolist()), dict[int, list[Array]]()
        self._axes = [axis for axis, n in enumerate(self._grid.shape) if n > 1]

    def note(self, index: int, before: Array, after: Array) -> None:
        if index not in self._wanted:
            return
        shape, self._lines[index] = self._grid.shape, []
        for axis in self._axes:
            # Three lines are less noisy than one.
            box = [slice(max(0, n // 2 - 1), n // 2 + 2) for n in shape]
            box[axis] = slice(None, None, -(-shape[axis] // _CUT_VOXELS))
            both = np.array([self._grid.to_file(one)[tuple(box)] for one in (before, after)])
            self._lines[index].append(both.mean(tuple(1 + a for a in range(3) if a != axis)))

    def cuts(self, world: World) -> list[CrossCut]:
        lines = world.merged(self._lines)
        found = []
        for number, axis in enumerate(self._axes):
            both = np.nan_to_num(np.stack([lines[i][number] for i in lines], 1))
            pixels, title = greys(both, np.percentile(both, (1, 99))), "xyz"[axis]
            found.append(
                CrossCut(f"Along {title}, with time running down", pixels[0], pixels[1], 2.0)
            )
        return found


def corrected_volumes(
    source: Source,
    map_of: Callable[[int], CompositeTransform],
    cuts: TimeCuts,
    world: World,
    tell: Callable[[str, str], None] | None,
) -> Iterator[Volume]:
    """Yield them in order, each spread over the ranks. map_of: gives that of a frame."""
    grid = source.file_grid.grid
    layout = Layout.pencils(world, grid.shape)

    def correct(index: int, volume: Volume) -> Array:
        cuts.note(index, volume.local, moved := _corrected(volume, map_of(index % source.frames)))
        return moved

    for indices, done in in_batches(correct, source, range(source.volumes), world):
        for turn in range(len(indices)):
            owner, local = turn % world.size, np.empty(layout.local_shape, np.float32)
            parts = layout.overlaps(boxes.whole(grid.shape)) if owner == world.rank else ()
            world.exchange(
                {rank: done[turn // world.size][box] for rank, box in parts}, {owner: local}
            )
            yield Volume(grid, world, local)
        if tell and (indices[-1] + 1) // _NEWS_EVERY > indices[0] // _NEWS_EVERY:
            tell("output", f"{indices[-1] + 1} of {source.volumes} frames written")


def tiff_type(source: Source) -> np.dtype:
    return native(source.dtype) if native(source.dtype) in TIFF_TYPES else np.dtype(np.float32)


def copied_to_tiff(
    volumes: Iterable[Volume], path: Path, source: Source, world: World
) -> Iterator[Volume]:
    """Pass the volumes on, and meanwhile write them with the type that they came in."""
    grid, axes, dtype, offset = source.file_grid, tiff_axes(source), tiff_type(source), 0
    lengths = dict(zip("CTZYX", (source.channels, source.frames, *grid.shape[::-1]), strict=True))
    shape = tuple(map(lengths.__getitem__, axes))
    with world.together():
        offset = reserve_planes(path, grid, source, shape, dtype) if world.leads else offset
    array = RawArray(path, offset, shape, dtype)
    for index, volume in enumerate(volumes):
        place = dict(zip("CT", divmod(index, source.frames), strict=True))
        whole = volume.part(boxes.whole(volume.grid.shape), 0)
        with world.together():
            if whole is not None:
                where = tuple(place.get(axis, slice(None)) for axis in axes)
                voxels = as_stored(grid.to_file(whole).T, dtype)
                (Interleaved(array) if source.colour else array)[where] = voxels
        yield volume
