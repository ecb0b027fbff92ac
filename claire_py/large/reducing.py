"""A coarser copy of an image, made chunk by chunk, from its stored pyramid if it has one."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from claire_py import boxes
from claire_py.errors import ClaireError
from claire_py.fields.layout import Layout
from claire_py.geometry import Array, Box, FileGrid, Shape, box_shape, homogeneous
from claire_py.io.source import Source, StoredLevel, blaming
from claire_py.kernels import threads
from claire_py.kernels.filters import Taps, filter_along
from claire_py.large.paging import cached_level
from claire_py.runtime.dealing import at_once
from claire_py.runtime.world import World

_READ = 4 * boxes.CHUNK
_FEWEST = 16  # Voxels that an axis keeps.
_PROBED_SIDE, _PROBES, _ALIKE, _CLEARLY_CLOSER = 12, 3, 0.8, 0.7


def shape_with(grid: FileGrid, voxel: float) -> Shape:
    """Return the shape whose voxels are that long, where they were shorter."""
    wanted = np.ceil(grid.spacing * grid.shape / voxel - 1e-6).clip(_FEWEST)
    return tuple(np.minimum(grid.shape, wanted).astype(int).tolist())


def coarser_grid(grid: FileGrid, shape: Shape) -> FileGrid:
    """It covers the same space."""
    steps = np.divide(grid.shape, shape)
    affine = grid.affine @ homogeneous(np.diag(steps), (steps - 1) / 2)
    return replace(grid, shape=tuple(shape), affine=affine)


def _means(centres: Array, width: float, n: int) -> Taps:
    """Return the means over intervals, in which each of n voxels counts as far as it reaches."""
    width = max(1.0, width)
    low = centres.clip(0, n - 1)[:, None] - width / 2
    indices = np.floor(low + 0.5 + 1e-9).astype(int) + np.arange(math.ceil(width - 1e-9) + 1)
    shares = (np.minimum(indices + 0.5, low + width) - np.maximum(indices - 0.5, low)).clip(0)
    shares *= (shares > 1e-6) & (indices >= 0) & (indices < n)
    # A voxel that does not count may be NaN, so one that does takes its place.
    counting = np.take_along_axis(indices, shares.argmax(1)[:, None], 1)
    return Taps(np.where(shares > 0, indices, counting), shares / shares.sum(1, keepdims=True))


def _averaged(
    level: StoredLevel, volume: int, centres: list[Array], widths: Array, pick: bool
) -> Array:
    """centres, widths: in the finest level's voxels. pick: the middle voxel, and not the mean."""
    sides = zip(centres, widths, level.first, level.steps, level.shape, strict=True)
    taps = [_means((c - first) / step, width / step, n) for c, width, first, step, n in sides]
    box = boxes.box_of([t.indices.min() for t in taps], [t.indices.max() + 1 for t in taps])
    chunk, first = level.read(box, volume), boxes.corner(box)
    if pick:
        middles = [np.rint((t.indices * t.weights).sum(1)).astype(int) for t in taps]
        return chunk[np.ix_(*(m - start for m, start in zip(middles, first, strict=True)))]

    def means(chunk: Array) -> Array:
        chunk = np.ascontiguousarray(chunk.T, np.float32)
        for axis, (these, start) in enumerate(zip(taps[::-1], first[::-1], strict=True)):
            chunk = filter_along(chunk, axis, Taps(these.indices - start, these.weights))
        return chunk.T

    if np.isfinite(found := means(chunk)).all():
        return found
    shares = means(known := np.isfinite(chunk))
    return means(np.where(known, chunk, 0)) / np.where(shares < 0.5, np.nan, shares)


def _placed(level: StoredLevel, finest: StoredLevel) -> StoredLevel | None:
    """Return the level where its voxels show it to lie, or None if they show another image.

    Many programs average boxes, and do not state the shift that this gives. Others pick corners.
    """
    places = [level.first, tuple((np.array(level.steps) - 1) / 2), (0.0, 0.0, 0.0)]
    sides = np.minimum(level.shape, np.clip(128 // np.array(level.steps), 2, _PROBED_SIDE))
    probes, stored = [], []
    for share in np.random.default_rng(0).uniform(0.2, 0.8, (8 * _PROBES, 3)):
        first = (share * (level.shape - sides)).astype(int)
        probes.append(boxes.box_of(first, first + sides))
        stored.append(np.nan_to_num(level.read(probes[-1], 0).astype(float)).ravel())
    chosen = np.argsort([-values.std() for values in stored])[:_PROBES]
    values, misses = np.concatenate([stored[i] for i in chosen]), []
    for place in places:
        expected = []
        for i in chosen:
            centres = [
                np.arange(side.start, side.stop) * step + first
                for side, step, first in zip(probes[i], level.steps, place, strict=True)
            ]
            expected.append(_averaged(finest, 0, centres, np.array(level.steps), False).ravel())
        found = np.nan_to_num(np.concatenate(expected))
        misses.append(1 - np.corrcoef(values, found)[0, 1] if np.ptp(values) * np.ptp(found) else 1)
    best = int(np.argmin(misses)) if min(misses) < _CLEARLY_CLOSER * misses[0] else 0
    return level._replace(first=places[best]) if misses[best] < 1 - _ALIKE else None


class Reduced(NamedTuple):
    """level: the shape of the stored one that it is made from, unless that is the finest."""

    source: Source
    level: Shape | None = None


def _stored_level(
    source: Source, finest: StoredLevel, steps: Array, world: World
) -> StoredLevel | None:
    """Return the coarsest that is fine enough, and that can be read and trusted."""
    try:
        with blaming(source.name):
            usable = [one for one in source.levels() if (one.steps <= 1.001 * steps).all()]
            level = min(usable, key=lambda one: math.prod(one.shape), default=None)
            level = level and _placed(level, finest)
    except ClaireError:
        level = None
    if not world.min(level is not None) or level is None:
        return None
    return cached_level(level._replace(first=world.broadcast(level.first)), world)


def reduced(source: Source, shape: Shape, world: World, labels: bool = False) -> Reduced:
    """Each box is made when it is read. source: as `paged` gives it."""
    grid, lanes = source.file_grid, at_once(world)
    if tuple(shape) == grid.shape:
        return Reduced(source)
    steps, finest = np.divide(grid.shape, shape), StoredLevel(grid.shape, source.read)
    stored = None if labels else _stored_level(source, finest, steps, world)
    level, dtype = stored or finest, source.dtype if labels else np.dtype(np.float32)
    voxels = max(1, int(_READ * math.prod(shape) / math.prod(level.shape)))
    sides = boxes.row_sides(shape[::-1], voxels, max(16, voxels // 64))

    def read(box: Box, volume: int) -> Array:
        def made(part: Box) -> Array:
            centres = [
                (np.arange(side.start, side.stop) + 0.5) * step - 0.5
                for side, step in zip(part, steps, strict=True)
            ]
            return _averaged(level, volume, centres, steps, labels)

        parts = [part[::-1] for part in boxes.cut(box[::-1], sides)]
        chunks = threads.few_at_once(made, parts, lanes)
        out = np.empty(box_shape(box), chunks[0].dtype if chunks else dtype, "F")
        for part, chunk in zip(parts, chunks, strict=True):
            out[boxes.within(part, box)] = chunk
        return out

    coarser = coarser_grid(grid, shape)
    small = replace(source, file_grid=coarser, read=read, dtype=dtype, levels=list, labels=None)
    return Reduced(small, stored and stored.shape)


def held(source: Source, world: World) -> Source:
    """Read this rank's part of the image now, and keep it. No other part can then be read."""
    grid = source.file_grid
    mine = grid.file_box(Layout.pencils(world, grid.grid.shape).box)
    with world.together():
        chunks = [source.read_box(mine, volume) for volume in range(source.volumes)]

    def read(box: Box, volume: int) -> Array:
        return chunks[volume][boxes.within(box, mine)]

    return replace(source, read=read, grain=(), in_order=False, levels=list)
