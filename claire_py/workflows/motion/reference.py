"""What a film's frames are fitted to: the average of some of them, and how those move."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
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
from claire_py.runtime.run import Run
from claire_py.runtime.stopping import stop_if_asked
from claire_py.runtime.world import ALONE
from claire_py.workflows.motion.series import searched_copy
from claire_py.workflows.motion.shifts import ShiftSearch, cleaned
from claire_py.workflows.template.posing import search

_FEWEST, _MOST, _SAMPLED_VOXELS = 8, 64, 1 << 25  # Frames of the average, and their voxels.
_ROUNDS = 4
_RANGE, _LOOKED_AT = (0.5, 99.5), 10_000  # Percentiles; voxels.
_SHIFTED_VOXELS = 20_000
_WORTH_A_SHIFT, POOR = 0.85, 0.5  # Of the usual correlation.
_CLEARLY_BETTER = 1.1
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


def sample_of_frames(source: Source) -> list[int]:
    """Return one from each stretch of the film, by chance, since even steps may match a rhythm."""
    count = int(np.clip(_SAMPLED_VOXELS // source.file_grid.grid.size, _FEWEST, _MOST))
    ends = np.linspace(0, source.frames, min(count, source.frames) + 1).astype(int)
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

    def octaves(self, grid: Grid, backend: Backend) -> list[Octave]:
        return octaves_of(grid, *self.frame()[:2], backend)


class Placed(NamedTuple):
    """The matrix and the modes of a frame that is in the average."""

    matrix: Array
    modes: Array


@dataclass(eq=False)
class Target:
    """variances: as `spectrum` has them. usual: the frames' correlation with it, if it is known."""

    octaves: list[Octave]
    lattice: ControlLattice
    variances: Array
    usual: float | None = None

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

    def at(self, frame: Frame, placed: Placed, backend: Backend) -> ImageFit:
        """Return the fit as it stands."""
        own = octaves_of(self.lattice.region, frame.values, frame.known, backend, 1)[0]
        moved = carried(own, own.grid, self.lattice, *placed)
        return ImageFit(*placed, pull_of(self.octaves[0], moved, self.lattice))

    def fit(self, frame: Frame, start: Array, backend: Backend) -> ImageFit:
        """A frame that fits worse than is usual is sought at any shift, and then in any pose."""
        own = octaves_of(self.octaves[0].grid, frame.values, frame.known, backend)
        spare = None if self.usual is None else spectrum.broad(self.lattice)

        def from_there(matrix: Array, before: ImageFit | None = None) -> ImageFit:
            fit = fitted(self.octaves, own, self.lattice, self.variances, matrix, spare=spare)
            if before and fit.pull.information < _CLEARLY_BETTER * before.pull.information:
                return before
            return fit

        fit = from_there(start)
        if frame.blank or fit.pull.likeness >= _WORTH_A_SHIFT * (self.usual or 2):
            return fit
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


def _at_home(octave: Octave) -> Volume:
    return Volume(octave.grid, ALONE, to_host(octave.values))


class Reference(NamedTuple):
    """members: by their numbers. bending: the most that one of them deforms, in voxels."""

    average: Average
    variances: Array
    usual: float
    members: dict[int, Placed]
    bending: float

    @property
    def middle(self) -> int:
        """The member that is nearest to the mean shape."""
        return min(self.members, key=lambda number: float((self.members[number].modes ** 2).sum()))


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


def bending_of(fit: ImageFit, lattice: ControlLattice) -> float:
    """Return how far a fit moves things beyond a turn and a shift, in the world's unit."""
    return lattice.bending(lattice.moved(fit.modes), fit.pull.evidence)


def build_reference(source: Source, lattice: ControlLattice, run: Run) -> Reference:
    world, backend, grid = run.world, run.backend, lattice.region
    for tried in (sample_of_frames(source), range(source.frames)):
        frames, room = dict[int, Frame](), -(-_MOST // world.size)
        with world.together():
            for number in tried[world.rank :: world.size]:
                if (
                    len(frames) < room
                    and not (frame := Frame.of(source.frame(ALONE, number))).blank
                ):
                    frames[number] = frame
        if (seed := _typical(frames, lattice, run)) >= 0:
            break
    else:
        raise InputError(
            f"every frame of {source.name} is constant; check that it is the right file"
        )
    with world.together():
        first = Frame.of(source.frame(ALONE, seed))
    variances = _FIRST_SHARE * spectrum.broad(lattice)
    target = Target(octaves_of(grid, first.values, first.known, backend), lattice, variances)
    fits, usual, average = dict[int, ImageFit](), None, None

    def aligned(number: int) -> Octave:
        return in_place(frames[number], Placed(*fits[number][:2]), lattice, backend)

    def refit(number: int) -> ImageFit:
        stop_if_asked()
        if average is None or len(good) < 2:
            return target.fit(frames[number], np.eye(4), backend)
        others = average.without(aligned(number)) if number in good else average
        own, before = Target(others.octaves(grid, backend), lattice, variances, usual), fits[number]
        fit = own.fit(frames[number], before.matrix, backend)
        # The others move towards it too, and two frames alone would merely change places.
        share = np.array_equal(fit.matrix, before.matrix) / np.float32(len(good))
        return fit._replace(modes=fit.modes + share * (before.modes - fit.modes))

    for number in range(_ROUNDS + 1):
        with world.together():
            mine = dict(zip(frames, threads.side_by_side(refit, list(frames)), strict=True))
        fits = world.merged(mine)
        likeness = float(np.median([fit.pull.likeness for fit in fits.values()]))
        good = {i: fit for i, fit in fits.items() if fit.pull.likeness >= POOR * likeness}
        fits |= (good := world.broadcast(_centred(good, lattice)))
        if number:
            parts = zip(*((one.modes, *one.seen(lattice)) for one in good.values()), strict=True)
            modes, seen, noise = map(np.array, parts)
            variances = world.broadcast(spectrum.learnt(modes, seen, noise, lattice))
            usual = likeness
        else:
            variances = spectrum.broad(lattice)
        average = average_of([i for i in frames if i in good], aligned, run, grid)
        run.tell("reference", f"{number + 1} of {_ROUNDS + 1} rounds, on {len(good)} frames")
    assert average is not None
    bending = max(bending_of(fit, lattice) for fit in good.values()) / lattice.unit
    members = {i: Placed(fit.matrix, fit.modes) for i, fit in good.items()}
    return Reference(average, variances, usual or 0.0, members, bending)
