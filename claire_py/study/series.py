"""The pose of each volume of a series, against an average that is built from the series."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import Array
from claire_py.io.source import Source
from claire_py.kernels import threads
from claire_py.linear.alignment import Aligner
from claire_py.pair.intensities import normalised, window_for
from claire_py.parallel.volume import Volume
from claire_py.parallel.world import ALONE, World
from claire_py.runtime.run import Run
from claire_py.spectral.blurring import blurred
from claire_py.spectral.pyramid import Level, pyramid
from claire_py.stochastic.rigid import RigidFitter, interior
from claire_py.transport.mapping import regrid

T = TypeVar("T")

_AVERAGED = 12
_EFFORT = 10  # For the reference, whose error would be in every pose.
_SAME_CONTRAST, _RELATED = 0.98, 0.25
_SAMPLE = 100_000
_NEWS_EVERY = 16


class Poses(NamedTuple):
    """matrices: from the average to each volume. One that is `blank` has its neighbour's."""

    matrices: Array
    blank: list[int]
    other_contrast: list[int]


def volume_of(source: Source, index: int) -> Volume:
    volume = source.frame(ALONE, index)
    return volume.holding(np.nan_to_num(volume.block, nan=0, posinf=0, neginf=0))


def in_batches(
    task: Callable[[int, Volume], T], source: Source, indices: Sequence[int], world: World
) -> Iterator[tuple[Sequence[int], list[T]]]:
    """Yield runs of the indices, and the results of this rank's share: every `world.size`-th."""
    size = int(world.min(threads.count())) * world.size
    for first in range(0, len(indices), size):
        batch = indices[first : first + size]
        with world.together():
            mine = [(i, volume_of(source, i)) for i in batch[world.rank :: world.size]]
        yield batch, threads.each(lambda item: task(*item), mine)


def _each(
    task: Callable[[int, Volume], T], source: Source, indices: Sequence[int], world: World
) -> Iterator[T]:
    for batch, mine in in_batches(task, source, indices, world):
        yield from world.collected(mine, len(batch))


def _outline(_: int, volume: Volume) -> Array | None:
    """Return the slopes of a small copy, as a unit vector."""
    if not np.ptp(volume.block):
        return None
    small = blurred(volume, 2 * volume.grid.finest_spacing).thinned(_SAMPLE // 8).block
    slopes = np.concatenate([np.diff(small, axis=axis).ravel() for axis in volume.grid.axes])
    return slopes / (np.linalg.norm(slopes) or 1)


def _average(source: Source, world: World) -> Volume:
    """Average the volumes that are like the most typical one, among some spread over the series."""
    spread = np.unique(np.linspace(0, source.frames - 1, _AVERAGED).round().astype(int)).tolist()
    for tried in (spread, range(source.frames)):
        outlines = zip(tried, _each(_outline, source, tried, world), strict=True)
        if shown := {index: outline for index, outline in outlines if outline is not None}:
            break
    else:
        raise InputError(
            f"every volume of {source.name} is constant; check that it is the right file"
        )
    table = np.array(list(shown.values()))
    typical = list(shown)[world.broadcast(int((table @ table.sum(0)).argmax()))]
    with world.together():
        seed = volume_of(source, typical)
    fitter = RigidFitter(seed)

    def aligned(index: int, volume: Volume) -> Array | None:
        matrix, likeness = (np.eye(4), 1.0) if index == typical else fitter.fit(volume, index)
        if likeness < _SAME_CONTRAST:
            return None
        return regrid(volume, seed.grid, matrix, order=3, outside=None).block

    total, count = np.zeros_like(seed.block), 0
    for block in _each(aligned, source, list(shown), world):
        if block is not None:
            total, count = total + block, count + 1
    return seed.holding(total / count)


def _levels(volume: Volume) -> list[Level]:
    image = normalised(volume, window_for("a volume", volume, volume.thinned(_SAMPLE).block))[0]
    return pyramid(image, interior(image))


def find_poses(source: Source, reference: int, run: Run) -> Poses:
    """Squared differences are the most exact, but take a change of contrast for motion."""
    average = _average(source, run.world)
    fitter, levels = RigidFitter(average), _levels(average)

    def posed(index: int, volume: Volume) -> tuple[Array | None, bool]:
        if not np.ptp(volume.block):
            return None, False
        matrix, likeness = fitter.fit(volume, index)
        if likeness >= _SAME_CONTRAST:
            return fitter.fit(volume, index, _EFFORT)[0] if index == reference else matrix, False
        # That fit may have gone anywhere, so this one starts afresh.
        aligner, matrix = Aligner(levels, _levels(volume), ALONE), np.eye(4)
        for level in aligner.fixed[::-1]:
            matrix = aligner.fit("rigid", "mi", matrix, level).matrix
        return (matrix, True) if fitter.kinship(volume, matrix) > _RELATED else (None, False)

    found = []
    for pose in _each(posed, source, range(source.frames), run.world):
        found.append(pose)
        if len(found) % _NEWS_EVERY == 0 or len(found) == source.frames:
            run.tell("motion", f"{len(found)} of {source.frames} volumes")
    known = {index: matrix for index, (matrix, _) in enumerate(found) if matrix is not None}
    if not known:
        raise InputError(
            f"no volume of {source.name} shows anatomy; check that it is the right file"
        )
    places = np.array(list(known))
    nearest = [places[np.abs(places - index).argmin()] for index in range(source.frames)]
    return Poses(
        np.array([known[index] for index in nearest]),
        [index for index in range(source.frames) if index not in known],
        [index for index, (_, other) in enumerate(found) if other],
    )
