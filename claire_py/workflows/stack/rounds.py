"""Rounds of a stack: measure the flow between neighbours, and take the distortion out of it."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from claire_py.geometry import Array, Grid, homogeneous, move_points
from claire_py.groupwise import spectrum
from claire_py.groupwise.fitting import ImageFit, carried, fitted
from claire_py.groupwise.lattice import ControlLattice
from claire_py.groupwise.octaves import Octave, octave_grids
from claire_py.groupwise.regression import Pull, pull_of
from claire_py.groupwise.separation import Flows, distortions, is_panel
from claire_py.groupwise.turns import FLAT
from claire_py.runtime.dealing import in_waves
from claire_py.runtime.deputies import Deputies
from claire_py.runtime.run import Run
from claire_py.workflows.stack.links import Copies, Ends, neighbours
from claire_py.workflows.stack.posing import StackPoses

Item = TypeVar("Item")
T = TypeVar("T")

_MARGIN = 0.04  # Of the longest side.
_ACROSS_A_BREAK = 20  # Planes, over which the anatomy is taken to have changed.
_AT_ONCE, _FEWEST_TASKS = 8, 64  # Links of one task, which share their sections.


class Placement(NamedTuple):
    """A point of the canvas moves along a section's velocity, then by its matrix to its copy."""

    lattice: ControlLattice
    matrices: Array
    modes: Array


def canvas_around(points: Array) -> Grid:
    low, high = points.min(0)[[2, 1, 0]], points.max(0)[[2, 1, 0]]
    room = np.array([0, 1, 1]) * (2 + _MARGIN * (high - low).max())
    first = np.floor(low - room) * (0, 1, 1)
    shape = (1, *(math.ceil(side) + 1 for side in (high + room - first)[1:]))
    return Grid(shape, FLAT @ homogeneous(shift=first))


def _on_canvas(
    octaves: list[Octave], lattice: ControlLattice, matrix: Array, modes: Array
) -> list[Octave]:
    both = zip(octaves, octave_grids(lattice.region, len(octaves)), strict=True)
    return [carried(octave, grid, lattice, matrix, modes) for octave, grid in both]


def _flow(here: list[Octave], there: list[Octave], lattice: ControlLattice) -> ImageFit:
    return fitted(here, there, lattice, spectrum.detailed(lattice), np.eye(4))


class _Stretch(NamedTuple):
    """Some links, with their sections and the matrix and the modes of each."""

    ends: list[Ends]
    copies: Copies
    maps: dict[int, tuple[Array, Array]]


def _measured(
    lattice: ControlLattice, depth: int, stretch: _Stretch
) -> list[tuple[Array, float, Array]]:
    copies, maps = stretch.copies, stretch.maps
    seen = {i: _on_canvas(copies.octaves(i, depth), lattice, *maps[i]) for i in maps}
    fits = (_flow(seen[i], seen[j], lattice) for i, j in stretch.ends)
    return [(fit.modes, float(fit.pull.precision.mean()), fit.pull.evidence) for fit in fits]


class StackRounds:
    def __init__(
        self, copies: Copies, posed: StackPoses, planes: Sequence[int], run: Run, deputies: Deputies
    ) -> None:
        self.copies, self.posed, self.sound, self.run = copies, posed, posed.sound, run
        self.deputies = deputies
        self._depth = max(1, copies.depth - 1)  # The coarsest octave only sees the outline grow.
        steps = np.diff([planes[i] for i in self.sound], prepend=0)
        steps[[self.sound.index(j) for _, j in posed.breaks]] += _ACROSS_A_BREAK
        self.places = np.cumsum(steps)

    def lattice_for(self, matrices: Array) -> ControlLattice:
        seen = [
            move_points(np.linalg.inv(matrices[i]), self.copies.each[i].content) for i in self.sound
        ]
        return ControlLattice(canvas_around(np.vstack(seen)))

    def first(self) -> Placement:
        lattice = self.lattice_for(matrices := np.array(self.posed.matrices))
        return Placement(lattice, matrices, np.zeros((len(matrices), *lattice.shape), np.float32))

    def moved(self, placed: Placement, changes: Array) -> Placement:
        """Return the same maps from another canvas. changes: lead from it to this, for each."""
        lattice = self.lattice_for(matrices := placed.matrices @ changes)
        modes = [
            lattice.taken_from(placed.lattice, *one)
            for one in zip(placed.modes, changes, strict=True)
        ]
        return Placement(lattice, matrices, np.array(modes))

    def each(self, task: Callable[[Item], T], items: Sequence[Item]) -> Iterator[T]:
        return in_waves(self.run.world, task, items, lambda item: item)

    def on_canvas(self, number: int, placed: Placement, count: int | None = None) -> list[Octave]:
        own = self.copies.octaves(number, count or self._depth)
        return _on_canvas(own, placed.lattice, placed.matrices[number], placed.modes[number])

    def _flows(self, placed: Placement) -> tuple[Flows, list[Array]]:
        """Return those between the sections as they were cut, and where each link's is seen."""
        panel = is_panel(count := len(self.sound))
        ends = neighbours(range(count), count if panel else 2)

        def stretch(first: int) -> _Stretch:
            own = [(self.sound[i], self.sound[j]) for i, j in ends[first : first + step]]
            maps = {i: (placed.matrices[i], placed.modes[i]) for i in np.unique(own).tolist()}
            return _Stretch(own, self.copies.only(maps), maps)

        step = int(np.clip(len(ends) // _FEWEST_TASKS, 1, _AT_ONCE))
        task, firsts = (
            functools.partial(_measured, placed.lattice, self._depth),
            range(0, len(ends), step),
        )
        parts = in_waves(self.run.world, task, firsts, stretch, None, self.deputies)
        found = [one for some in parts for one in some]
        modes, precision, evidence = map(np.array, zip(*found, strict=True))
        so_far, pairs = placed.modes[self.sound], np.array(ends)
        modes += so_far[pairs[:, 1]] - so_far[pairs[:, 0]]
        shares = precision / (np.median(precision) + 1e-30)
        weights = shares**2 if panel else shares / (1 + shares) / np.ptp(pairs, axis=1) ** 2
        return Flows(pairs, modes, weights + 1e-30), list(evidence[::2])

    def advanced(self, placed: Placement, last: bool = False) -> Placement:
        (flows, evidence), lattice, modes = self._flows(placed), placed.lattice, placed.modes.copy()
        found = distortions(flows, self.places, spectrum.rings_of(lattice))
        modes[self.sound] = self.run.world.broadcast(found)
        placed = placed._replace(modes=modes)
        if last or is_panel(len(self.sound)):
            return placed
        # Nothing tells anatomy that drifts from sections that do, so the anatomy keeps straight.
        changes, drift = np.array([np.eye(4)] * len(modes)), np.eye(4)
        anatomy = flows.modes[::2] - np.diff(modes[self.sound], axis=0)
        for number, flow, weights in zip(self.sound[1:], anatomy, evidence, strict=True):
            changes[number:] = drift = lattice.rigid_part(lattice.moved(flow), weights) @ drift
        return self.moved(placed, self.run.world.broadcast(changes))

    def _nearest(self, number: int) -> list[int]:
        """Return the sound section before it and the one after, as far as there are any."""
        return [i for i in self.sound if i < number][-1:] + [i for i in self.sound if i > number][
            :1
        ]

    def with_the_torn(self, placed: Placement) -> Placement:
        """Bend them to lie between their neighbours, which take no notice."""
        numbers = [i for i, fault in self.posed.faults.items() if fault.bent]

        def between(number: int) -> Array:
            own, others = self.on_canvas(number, placed), self._nearest(number)
            fits = [_flow(self.on_canvas(i, placed), own, placed.lattice) for i in others]
            return np.mean([fit.modes for fit in fits], 0)

        modes = placed.modes.copy()
        for number, flow in zip(numbers, self.each(between, numbers), strict=True):
            modes[number] += flow
        return placed._replace(modes=modes)

    def pull_on(self, number: int, placed: Placement) -> Pull:
        """Return that of the neighbour which is the most like it."""
        own, *others = (
            self.on_canvas(i, placed, self.copies.finest + 1)[-1]
            for i in (number, *self._nearest(number))
        )
        pulls = (pull_of(other, own, placed.lattice) for other in others)
        return max(pulls, key=lambda pull: pull.likeness)
