"""The sources of poses, from the cheap and likely to the dear and unlikely."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from claire_py.geometry import Array, about, homogeneous, rotation
from claire_py.pose.hough import HoughSettings
from claire_py.pose.matcher import BlockMatcher
from claire_py.pose.moments import Candidate, MomentPoses
from claire_py.pose.rotations import quarter_turns, reflection, rotation_cover

# The more turns are tried, the less each may cost.
_ONE_TURN = HoughSettings(voters=64, cells=1_000_000, overhang=0.4)
_MANY_TURNS = HoughSettings(voters=64, cells=150_000, overhang=0.33)
_THOROUGH = HoughSettings(voters=256, cells=1_000_000, overhang=1.0)
_THOROUGH_TURNS = _THOROUGH._replace(overhang=0.5)
_TILT = np.radians(25)  # Of a patient in a scanner.
_FAR_GROWTHS = (0.5, 0.7, 1.4, 2)  # Of a microscope's other objectives.
_DEGREES, _FINE_DEGREES, _ROTATIONS = 20, 12, 300  # As far apart as the votes can adjust for.
_OF_TURNS, _OF_EXHAUSTIVE = {2: 4, 3: 6}, 8  # The poses that are refined: more, of more tries.
_LEAST_VOTES = 0.4  # Of the leader's. Refining weaker ones costs time, and they do not win.
_SAME_MIRROR = 0.96  # A cosine. The votes adjust for so small an angle between two mirrors.


class Proposal(NamedTuple):
    """scale: the coarsest at which the matcher should refine it."""

    route: str
    matrix: Array
    scale: int = 0


def proposed(candidates: Sequence[Candidate]) -> list[Proposal]:
    return [Proposal(candidate.route, candidate.matrix) for candidate in candidates]


def _principal_axes(points: Array) -> Array:
    """Return them as rows, the shortest first."""
    return np.linalg.eigh(np.cov(points.T))[1].T


def turned_round(matcher: BlockMatcher, matrix: Array) -> list[Proposal]:
    """Return a pose turned so that the smaller image takes up much the same room."""
    points = matcher.points(matrix)
    axes = _principal_axes(points)
    flat = matcher.fixed.grid.planar or matcher.thin(matrix) is not None
    turns = np.pi * (np.outer((1, 0.5), axes[0]) if flat else axes)
    return [Proposal("blocks", matrix @ about(points.mean(0), rotation(turn))) for turn in turns]


class Proposals:
    """Each source yields lists of poses, and does its work only when a list is asked for.

    mirrored: of the other handedness than the start.
    """

    def __init__(self, matcher: BlockMatcher, moments: MomentPoses, start: Candidate) -> None:
        self._matcher, self._moments, self._start = matcher, moments, start
        self._grid = matcher.fixed.grid
        self._mirror = reflection(matcher.fixed.grid.directions[:, 2])

    def _voted(
        self, linears: Sequence[Array], scales: Sequence[int], count: int, settings: HoughSettings
    ) -> list[Proposal]:
        """Return, for each scale, the poses with the most votes that turn much as these do."""
        matcher, scalable = self._matcher, self._moments.scalable
        # Votes settle the shift, but planes must already lie on each other.
        starts = [
            homogeneous(m, matcher.moving.grid.centre - m @ self._grid.centre) for m in linears
        ]
        scales = sorted({min(scale, len(matcher.scales) - 1) for scale in scales}, reverse=True)
        tasks, proposals = list(itertools.product(scales, starts)), []
        found = matcher.world.shared(lambda t: matcher.voted(t[0], t[1], scalable, settings), tasks)
        for first, scale in zip(itertools.count(0, len(starts)), scales):
            voted = itertools.chain(*found[first : first + len(starts)])
            leaders = sorted(voted, key=lambda pose: -pose.votes)[:count]
            proposals += [
                Proposal("blocks", matrix, scale)
                for matrix, votes in leaders
                if votes > _LEAST_VOTES * leaders[0].votes
            ]
        return proposals

    def _handedness(self, mirrored: bool) -> Array:
        return self._mirror if mirrored != (np.linalg.det(self._start.matrix) < 0) else np.eye(3)

    def _cover(self, mirrored: bool, count: int = 0, degrees: int = 0) -> list[Array]:
        turns = rotation_cover(self._grid, self._matcher.moving.grid, count, degrees)
        return [turn @ self._handedness(mirrored) for turn in turns]

    def near(self, mirrored: bool = False) -> Iterator[list[Proposal]]:
        """Those that turn as the start does."""
        linear = self._start.matrix[:3, :3]
        if mirrored:
            flips = [reflection(self._grid.directions[:, axis]) for axis in self._grid.axes]
            yield self._voted([linear @ flip for flip in flips], (0, 1), 2, _ONE_TURN)
        else:
            yield proposed([self._start]) + self._voted([linear], (0,), 2, _ONE_TURN)
            yield self._voted([linear], (1,), 2, _ONE_TURN) + proposed(
                self._moments.near(self._start)
            )

    def guessed(self, mirrored: bool = False) -> Iterator[list[Proposal]]:
        """Any rotation and scale of whole bodies."""
        guessed = proposed(self._moments.turned(self._handedness(mirrored)))
        yield guessed + self._voted([g.matrix[:3, :3] for g in guessed], (0,), 2, _MANY_TURNS)

    def turned(self, mirrored: bool = False) -> Iterator[list[Proposal]]:
        """Any rotation of planes, and the likely ones of parts of volumes."""
        if self._grid.planar:
            turns = itertools.product(
                self._moments.growths, self._cover(mirrored, degrees=_DEGREES)
            )
            yield self._voted(
                [turn @ self._grid.scaling(g) for g, turn in turns],
                (0, 1),
                _OF_TURNS[2],
                _MANY_TURNS,
            )
        else:
            # A patient's tilt, or a header whose axes are mixed up.
            axes, base = self._grid.directions, self._handedness(mirrored)
            tilts = [rotation(way * _TILT * axis) for axis in axes.T for way in (1, -1)]
            quarters = [axes @ turn @ axes.T for turn in quarter_turns()]
            yield self._voted(
                [turn @ base for turn in tilts + quarters], (0,), _OF_TURNS[3], _MANY_TURNS
            )

    def exhaustive(self, mirrored: bool = False) -> Iterator[list[Proposal]]:
        """Slight overlaps, faint matches, odd scales of planes, and any rotation of parts."""
        if not mirrored:
            yield self._voted([self._start.matrix[:3, :3]], (0, 1), 3, _THOROUGH)
        if not self._grid.planar:
            yield self._voted(
                self._cover(mirrored, count=_ROTATIONS), (0,), _OF_EXHAUSTIVE, _MANY_TURNS
            )
            return
        yield self._voted(
            self._cover(mirrored, degrees=_FINE_DEGREES), (1,), _OF_EXHAUSTIVE, _THOROUGH_TURNS
        )
        if self._moments.scalable:
            turns = itertools.product(_FAR_GROWTHS, self._cover(mirrored, degrees=_DEGREES))
            yield self._voted(
                [turn @ self._grid.scaling(g) for g, turn in turns],
                (0,),
                _OF_EXHAUSTIVE,
                _MANY_TURNS,
            )

    def reflections(self, matrix: Array) -> list[Proposal]:
        """A symmetric body in a mirror fits nearly as well unmirrored: flip a pose about it."""
        points, axes = self._matcher.points(matrix), self._grid.axes
        principal = _principal_axes(points)[-len(axes) :]
        others = [
            n for n in self._grid.directions.T[axes] if np.abs(principal @ n).max() < _SAME_MIRROR
        ]
        linears = [matrix[:3, :3] @ reflection(normal) for normal in (*principal, *others)]
        return self._voted(linears, (int(self._grid.planar),), 2, _MANY_TURNS)
