"""What a film's frames are fitted to: the average of some of them, and how those move."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from claire_py.errors import InputError
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Grid, homogeneous, move_points
from claire_py.groupwise import spectrum
from claire_py.groupwise.fitting import ImageFit, carried, fitted
from claire_py.groupwise.lattice import ControlLattice, nearest_rigid
from claire_py.groupwise.octaves import Octave, octaves_of
from claire_py.groupwise.regression import pull_of
from claire_py.images.blanks import has_structure
from claire_py.images.prepared import PreparedImage
from claire_py.io.source import Source
from claire_py.kernels import threads
from claire_py.kernels.backend import Backend, to_host
from claire_py.pose.verdict import FAILED
from claire_py.runtime.dealing import in_waves, lanes_for
from claire_py.runtime.deputies import Deputies
from claire_py.runtime.run import Run
from claire_py.runtime.world import ALONE
from claire_py.workflows.motion.series import searched_copy
from claire_py.workflows.motion.shifts import ShiftSearch, cleaned
from claire_py.workflows.template.posing import search

BYTES_OF_A_FRAME = 120
"""For each voxel, while it is fitted."""

_FEWEST, _MOST, _SAMPLED_VOXELS = 8, 64, 1 << 25  # Frames of the average, and their voxels.
_ROUNDS = 4
_RANGE, _LOOKED_AT = (0.5, 99.5), 10_000  # Percentiles; voxels.
_SHIFTED_VOXELS = 20_000
POOR, _WORTH_MORE = 0.5, 0.8  # Of the usual correlation; of what that tells.
_CLEARLY_BETTER = 1.3  # Times the information. Bending to the noise gains less.
_FIRST_SHARE = 0.1  # Of the broad prior, while a single frame is all that others are fitted to.


class Frame(NamedTuple):
    """values: from about 0 to 1. known: which are, unless all. blank: it shows nothing."""

    values: Array
    known: Array | None
    blank: bool

    @classmethod
    def of(cls, raw: Volume) -> "Frame":
        finite = np.isfinite(raw.local)
        volume, known = cleaned(raw), None if finite.all() else finite.astype(np.float32)
        low, high = np.percentile(volume.thinned(_LOOKED_AT).local, _RANGE)
        low, high = (low, high) if high > low else (volume.local.min(), volume.local.max())
        values = (volume.local - np.float32(low)) * np.float32(1 / (high - low or 1))
        return cls(values, known, not high > low)


def _size_of_sample(source: Source) -> int:
    count = int(np.clip(_SAMPLED_VOXELS // source.file_grid.grid.size, _FEWEST, _MOST))
    return min(count, source.frames)


def sample_of_frames(source: Source) -> list[int]:
    """Return one from each stretch of the film, by chance, since even steps may match a rhythm."""
    ends = np.linspace(0, source.frames, _size_of_sample(source) + 1).astype(int)
    return np.random.default_rng(0).integers(ends[:-1], ends[1:]).tolist()


class Average(NamedTuple):
    """total, weight: of the frames that cover each voxel."""

    total: Array
    weight: Array

    def without(self, own: Octave) -> "Average":
        """A frame's own noise in the average would hold it where it is."""
        values, known = own.on_host()
        return Average(self.total - values * known, self.weight - known)

    def frame(self) -> Frame:
        known = (self.weight > 0.5).astype(np.float32)
        return Frame(self.total / np.maximum(self.weight, 0.5), known, False)


class Placed(NamedTuple):
    """The matrix and the modes of a frame that is in the average."""

    matrix: Array
    modes: Array


@dataclass(eq=False)
class Target:
    """variances: as `spectrum` has them. usual: the frames' correlation with it, if it is known."""

    frame: Frame
    lattice: ControlLattice
    variances: Array
    usual: float | None
    backend: Backend

    def _octaves_of(self, frame: Frame, count: int | None = None) -> list[Octave]:
        return octaves_of(self.lattice.region, frame.values, frame.known, self.backend, count)

    @cached_property
    def octaves(self) -> list[Octave]:
        return self._octaves_of(self.frame)

    @cached_property
    def _small(self) -> int:
        sizes = [one.grid.size for one in self.octaves]
        return min(len(sizes) - 1, sum(size > _SHIFTED_VOXELS for size in sizes))

    @cached_property
    def _shifts(self) -> ShiftSearch:
        return ShiftSearch(_at_home(self.octaves[self._small]))

    @cached_property
    def _searched(self) -> PreparedImage:
        return searched_copy(_at_home(self.octaves[0]))

    def at(self, frame: Frame, placed: Placed) -> ImageFit:
        """Return the fit as it stands."""
        own = self._octaves_of(frame, 1)[0]
        moved = carried(own, own.grid, self.lattice, *placed)
        return ImageFit(*placed, pull_of(self.octaves[0], moved, self.lattice))

    def fit(self, frame: Frame, start: Array) -> ImageFit:
        """One that fits worse than usual may bend freely, shift anywhere, and take any pose."""
        own, free = self._octaves_of(frame), spectrum.broad(self.lattice)

        def from_there(matrix: Array, before: ImageFit) -> ImageFit:
            variances = self.variances if self.usual is None else self.variances + free
            fit = fitted(self.octaves, own, self.lattice, variances, matrix)
            better = fit.pull.information > _CLEARLY_BETTER * before.pull.information
            restored = _told(fit.pull.likeness) >= POOR * _told(self.usual or 0)
            return fit if better and restored else before

        spare = None if self.usual is None else free
        fit = fitted(self.octaves, own, self.lattice, self.variances, start, spare=spare)
        if frame.blank or (
            self.usual and _told(fit.pull.likeness) >= _WORTH_MORE * _told(self.usual)
        ):
            return fit
        fit = fit if self.usual is None else from_there(start, fit)
        small = own[self._small]
        shift = self._shifts.best(_at_home(small))
        if np.linalg.norm((shift - start)[:3, 3]) > small.grid.finest_spacing:
            fit = from_there(shift, fit)
        if fit.pull.likeness < POOR * (self.usual or 0) and has_structure(
            Volume(own[0].grid, ALONE, frame.values)
        ):
            found = search(self._searched, searched_copy(_at_home(own[0])), ("global", "rigid"))
            fit = fit if found.outcome == FAILED else from_there(np.array(found.matrix), fit)
        return fit


def _told(correlation: float) -> float:
    """In a clean film, a correlation of 0.9 tells half as much as one of 0.98."""
    return -math.log1p(-min(correlation**2, 0.99))


def _at_home(octave: Octave) -> Volume:
    return Volume(octave.grid, ALONE, to_host(octave.values))


class FilmReference(NamedTuple):
    """members: by their numbers. worst: the one that is least like the others."""

    average: Average
    variances: Array
    usual: float
    members: dict[int, Placed]
    worst: int

    def middle(self, but: int | None = None) -> int:
        """Return the member that is nearest to the mean shape. but: only if there is no other."""
        return min(self.members, key=lambda i: (i == but, (self.members[i].modes ** 2).sum()))


def in_place(frame: Frame, placed: Placed, lattice: ControlLattice, backend: Backend) -> Octave:
    grid, known = lattice.region, None if frame.known is None else backend.put(frame.known)
    return carried(Octave(grid, backend.put(frame.values), known), grid, lattice, *placed)


def average_of(
    frames: Sequence[int], task: Callable[[int], Octave], run: Run, grid: Grid
) -> Average:
    """frames: this rank's."""
    total, count = np.zeros(grid.shape, np.float32), np.zeros(grid.shape, np.float32)
    for first in range(0, len(frames), step := threads.count()):
        for one in threads.side_by_side(task, frames[first : first + step]):
            values, known = one.on_host()
            total += values * known
            count += known
    return Average(run.world.sum(total), run.world.sum(count))


def _typical(frames: dict[int, Frame], lattice: ControlLattice, run: Run) -> int:
    """Return the frame whose coarse slopes are the most like those of the others."""

    def outline(frame: Frame) -> Array:
        small = octaves_of(lattice.region, frame.values, frame.known)[-2:][0].values
        slopes = np.concatenate([np.diff(small, axis=axis).ravel() for axis in lattice.axes])
        return slopes / (np.linalg.norm(slopes) or 1)

    outlines = threads.each(outline, list(frames.values()))
    every = run.world.merged(dict(zip(frames, outlines, strict=True)))
    if not every:
        return -1
    table = np.array(list(every.values()))
    return list(every)[run.world.broadcast(int((table @ table.sum(0)).argmax()))]


def _centred(fits: dict[int, ImageFit], lattice: ControlLattice) -> dict[int, ImageFit]:
    """Give the matrices and the velocities a zero mean."""
    points = lattice.region.corners
    ends = np.mean([move_points(fit.matrix, points) for fit in fits.values()], 0)
    back = np.linalg.inv(nearest_rigid(points, ends, np.ones(len(points)), lattice.region))
    back = homogeneous(back[:3, :3].round(12), back[:3, 3].round(9))
    mean = np.mean([fit.modes for fit in fits.values()], 0)
    moved = not np.array_equal(back, np.eye(4))

    def centred(fit: ImageFit) -> ImageFit:
        modes = lattice.taken_from(lattice, fit.modes - mean, back) if moved else fit.modes - mean
        return fit._replace(matrix=fit.matrix @ back, modes=modes)

    return {number: centred(fit) for number, fit in fits.items()}


def _sampled(source: Source, lattice: ControlLattice, run: Run) -> tuple[dict[int, Frame], Frame]:
    """Return this rank's share of some frames, and the most typical of all."""
    world = run.world
    for tried in (sample_of_frames(source), range(source.frames)):
        with world.together():
            mine = ((i, Frame.of(source.frame(ALONE, i))) for i in tried[world.rank :: world.size])
            shown = (one for one in mine if not one[1].blank)
            frames = dict(itertools.islice(shown, -(-_size_of_sample(source) // world.size)))
        if (seed := _typical(frames, lattice, run)) >= 0:
            with world.together():
                return frames, Frame.of(source.frame(ALONE, seed))
    raise InputError(f"every frame of {source.name} is constant; check that it is the right file")


def _refit(
    target: Target, average: Average | None, count: int, item: tuple[Frame, Placed | None, bool]
) -> ImageFit:
    """average: of so many frames. item: a frame, its last map, and whether it is among those."""
    frame, before, averaged = item
    if average is None or before is None or not averaged or count < 2:
        return target.fit(frame, np.eye(4) if before is None else before.matrix)
    others = average.without(in_place(frame, before, target.lattice, target.backend))
    fit = replace(target, frame=others.frame()).fit(frame, before.matrix)
    # The others move towards it too, and two frames alone would merely change places.
    share = np.array_equal(fit.matrix, before.matrix) / np.float32(count)
    return fit._replace(modes=fit.modes + share * (before.modes - fit.modes))


def build_reference(
    source: Source, lattice: ControlLattice, run: Run, deputies: Deputies
) -> FilmReference:
    world, (frames, seed) = run.world, _sampled(source, lattice, run)
    target = Target(seed, lattice, _FIRST_SHARE * spectrum.broad(lattice), None, run.backend)
    placed, good, average = dict[int, Placed](), dict[int, ImageFit](), None

    def aligned(number: int) -> Octave:
        return in_place(frames[number], placed[number], lattice, run.backend)

    for number in range(_ROUNDS + 1):
        task = functools.partial(_refit, target, average, len(good))
        items = [(frame, placed.get(i), i in good) for i, frame in frames.items()]
        lanes = lanes_for(world, BYTES_OF_A_FRAME * lattice.region.size)
        with world.together():
            mine = in_waves(ALONE, task, items, lambda item: item, lanes, deputies)
            fits = dict(zip(frames, mine, strict=True))
        fits = world.merged(fits)
        usual = float(np.median([fit.pull.likeness for fit in fits.values()]))
        good = {i: fit for i, fit in fits.items() if fit.pull.likeness >= POOR * usual}
        good = world.broadcast(_centred(good, lattice))
        placed = {i: Placed(fit.matrix, fit.modes) for i, fit in (fits | good).items()}
        average = average_of([i for i in frames if i in good], aligned, run, lattice.region)
        target = Target(average.frame(), lattice, spectrum.broad(lattice), None, run.backend)
        if number:  # A single frame is too noisy a target to learn from.
            parts = zip(*((one.modes, *one.seen(lattice)) for one in good.values()), strict=True)
            modes, seen, noise = map(np.array, parts)
            variances = world.broadcast(spectrum.learnt(modes, seen, noise, lattice))
            target = replace(target, variances=variances, usual=usual)
        run.tell("reference", f"{number + 1} of {_ROUNDS + 1} rounds, on {len(good)} frames")
    assert average is not None
    worst = min(good, key=lambda number: good[number].pull.likeness)
    return FilmReference(average, target.variances, usual, {i: placed[i] for i in good}, worst)
