"""The pose of each volume of a series, against an average that is built from the series."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from claire_py.errors import InputError
from claire_py.fields.filters import blurred
from claire_py.fields.pyramid import PyramidLevel, pyramid
from claire_py.fields.volume import Volume
from claire_py.geometry import Array
from claire_py.images.blanks import has_structure
from claire_py.images.intensities import normalised, window_for
from claire_py.images.prepared import PreparedImage, small_copy
from claire_py.io.source import Source
from claire_py.kernels import threads
from claire_py.linear.alignment import Aligner
from claire_py.maps.mapping import regrid
from claire_py.pose.verdict import FAILED
from claire_py.runtime.run import Run
from claire_py.runtime.world import ALONE, World
from claire_py.stochastic.rigid import RigidFitter, interior
from claire_py.workflows.motion.shifts import ShiftSearch, cleaned

T = TypeVar("T")

_AVERAGED = 12
_EFFORT = 10  # For the reference, whose error would be in every pose.
_SAME_CONTRAST, _RELATED = 0.98, 0.25
_CLEARLY_WORSE = 0.9  # Times another's kinship.
_WITHIN_REACH = 2  # Voxels, of a fit that starts from no shift.
_SEARCHED = {2: 300_000, 3: 100_000}  # Voxels.
_SAMPLE = 100_000
_NEWS_EVERY = 16


class Poses(NamedTuple):
    """matrices: from the average to each volume. A blank or a failed one has its neighbour's."""

    matrices: Array
    blank: list[int]
    failed: list[int]
    other_contrast: list[int]


class _VolumeFit(NamedTuple):
    """alike: the volume has the average's contrast. kinship: as `RigidFitter` gives it."""

    matrix: Array
    alike: bool
    kinship: float


def in_batches(
    task: Callable[[int, Volume], T], source: Source, indices: Sequence[int], world: World
) -> Iterator[tuple[Sequence[int], list[T]]]:
    """Yield runs of the indices, and the results of this rank's share: every `world.size`-th."""
    size = int(world.min(threads.count())) * world.size
    for first in range(0, len(indices), size):
        batch = indices[first : first + size]
        with world.together():
            mine = [(i, source.frame(ALONE, i)) for i in batch[world.rank :: world.size]]
        yield batch, threads.each(lambda item: task(*item), mine)


def _each(
    task: Callable[[int, Volume], T], source: Source, indices: Sequence[int], world: World
) -> Iterator[T]:
    for batch, mine in in_batches(lambda i, raw: task(i, cleaned(raw)), source, indices, world):
        yield from world.collected(mine, len(batch))


def _outline(_: int, volume: Volume) -> Array | None:
    """Return the slopes of a small copy, as a unit vector."""
    if not np.ptp(volume.local):
        return None
    small = blurred(volume, 2 * volume.grid.finest_spacing).thinned(_SAMPLE // 8).local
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
        seed = cleaned(source.frame(ALONE, typical))
    fitter = _Fitter(seed)

    def aligned(index: int, volume: Volume) -> Array | None:
        matrix = np.eye(4) if index == typical else fitter.alike(volume, index)[0]
        return None if matrix is None else regrid(volume, seed.grid, matrix, 3, np.nan).local

    total, count = np.zeros_like(seed.local), np.zeros_like(seed.local)
    for local in _each(aligned, source, list(shown), world):
        if local is not None:
            total, count = total + np.nan_to_num(local), count + np.isfinite(local)
    return seed.holding(total / count)


def _levels(volume: Volume) -> list[PyramidLevel]:
    image = normalised(volume, window_for("a volume", volume, volume.thinned(_SAMPLE).local))[0]
    return pyramid(image, interior(image))


def searched_copy(volume: Volume) -> PreparedImage:
    return small_copy(PreparedImage.of("a volume", volume, None), _SEARCHED[len(volume.grid.axes)])


class _Fitter:
    """Squared differences are the most exact, but take a change of contrast for motion."""

    def __init__(self, fixed: Volume) -> None:
        self._fixed, self.rigid = fixed, RigidFitter(fixed)

    @cached_property
    def _shifts(self) -> ShiftSearch:
        return ShiftSearch(self._fixed)

    @cached_property
    def _pyramid(self) -> list[PyramidLevel]:
        return _levels(self._fixed)

    @cached_property
    def _searched(self) -> PreparedImage:
        return searched_copy(self._fixed)

    def alike(self, volume: Volume, seed: int) -> tuple[Array | None, list[Array]]:
        """Return the matrix if the contrast is the same, and the starts that were tried."""
        matrix, likeness = self.rigid.fit(volume, seed)
        starts = [np.eye(4)]
        if likeness < _SAME_CONTRAST:
            shift = self._shifts.best(volume)
            if np.linalg.norm(shift[:3, 3]) > _WITHIN_REACH * volume.grid.finest_spacing:
                starts.append(shift)
                matrix, likeness = self.rigid.fit(volume, seed, start=shift)
        return matrix if likeness >= _SAME_CONTRAST else None, starts

    def _by_information(self, volume: Volume, starts: Sequence[Array]) -> _VolumeFit:
        aligner, fits = Aligner(self._pyramid, _levels(volume), ALONE), []
        for matrix in starts:
            for level in aligner.fixed[::-1]:
                matrix = aligner.fit("rigid", "mi", matrix, level).matrix
            fits.append(_VolumeFit(matrix, False, self.rigid.kinship(volume, matrix)))
        return max(fits, key=lambda fit: fit.kinship)

    def near(self, volume: Volume, seed: int) -> _VolumeFit:
        """Find any shift, and a small turn."""
        if not np.ptp(volume.local):
            return _VolumeFit(np.eye(4), False, 0.0)
        matrix, starts = self.alike(volume, seed)
        return (
            self._by_information(volume, starts)
            if matrix is None
            else _VolumeFit(matrix, True, 1.0)
        )

    def anywhere(self, volume: Volume, seed: int, so_far: _VolumeFit) -> _VolumeFit | None:
        """Search as `register` does. Return None if the volume shows nothing to search for."""
        if so_far.kinship <= _RELATED and not has_structure(volume):
            return None
        from claire_py.workflows.template.posing import search

        if (
            found := search(self._searched, searched_copy(volume), ("global", "rigid"))
        ).outcome == FAILED:
            return so_far
        matrix, likeness = self.rigid.fit(volume, seed, start=np.array(found.matrix))
        if likeness >= _SAME_CONTRAST:
            return _VolumeFit(matrix, True, 1.0)
        fit = self._by_information(volume, [np.array(found.matrix)])
        return fit if _CLEARLY_WORSE * fit.kinship > so_far.kinship else so_far


def find_poses(source: Source, reference: int, run: Run) -> Poses:
    fitter, world = _Fitter(_average(source, run.world)), run.world
    first: list[_VolumeFit] = []
    for fit in _each(lambda i, volume: fitter.near(volume, i), source, range(source.frames), world):
        first.append(fit)
        if len(first) % _NEWS_EVERY == 0 or len(first) == source.frames:
            run.tell("motion", f"{len(first)} of {source.frames} volumes")
    bar = max(_RELATED, _CLEARLY_WORSE * float(np.percentile([fit.kinship for fit in first], 90)))
    poor = [i for i, fit in enumerate(first) if fit.kinship <= bar]
    fits = dict[int, _VolumeFit | None](enumerate(first))
    if poor:
        run.tell("motion", f"searching all poses for {len(poor)} volumes that fit less well")
    again = _each(lambda i, volume: fitter.anywhere(volume, i, first[i]), source, poor, world)
    fits |= zip(poor, again, strict=True)
    known = {i: fit for i, fit in fits.items() if fit and fit.kinship > _RELATED}
    if not known:
        raise InputError(
            f"no volume of {source.name} shows anatomy; check that it is the right file"
        )
    if (own := known.get(reference)) and own.alike:
        (matrix,) = _each(
            lambda i, volume: fitter.rigid.fit(volume, i, _EFFORT, own.matrix)[0],
            source,
            [reference],
            world,
        )
        known[reference] = own._replace(matrix=matrix)
    places = np.array(list(known))
    return Poses(
        np.array([known[places[np.abs(places - i).argmin()]].matrix for i in fits]),
        [i for i, fit in fits.items() if fit is None],
        [i for i, fit in fits.items() if fit and i not in known],
        [i for i, fit in known.items() if not fit.alike],
    )
