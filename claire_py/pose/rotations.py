"""The moments of an image, and the sets of rotations that a search goes through."""

import itertools
from dataclasses import dataclass

import numpy as np

from claire_py.geometry import Array, Grid, homogeneous, move_points
from claire_py.pose.certificate.objective import scaled_rotation


@dataclass(frozen=True)
class Moments:
    """An image as a mass. axes: its principal ones as columns; of a plane, the normal first."""

    grid: Grid
    density: Array
    points: Array
    centre: Array
    axes: Array
    radius: float

    @classmethod
    def of(cls, density: Array, grid: Grid) -> "Moments":
        points = move_points(grid.affine, np.indices(grid.shape).reshape(3, -1).T)
        weights = density.ravel() / density.sum()
        centre = weights @ points
        spreads, axes = np.linalg.eigh((points - centre).T * weights @ (points - centre))
        return cls(
            grid, density, points, centre, axes * np.linalg.det(axes), float(np.sqrt(spreads.sum()))
        )

    def halves(self) -> list["Moments"]:
        """Return the mass on either side of each principal plane."""
        heights = ((self.points - self.centre) @ self.axes).T.reshape(3, *self.grid.shape)
        sides = [self.density * (way * height > 0) for height in heights for way in (1, -1)]
        return [Moments.of(side, self.grid) for side in sides if side.any()]


def pose(fixed: Moments, moving: Moments, linear: Array) -> Array:
    """Return the map with this linear part that takes one centre of mass to the other."""
    return homogeneous(linear, moving.centre - linear @ fixed.centre)


def upright(fixed: Grid, moving: Grid) -> Array:
    """Return no rotation, unless two planes need one to be parallel."""
    if not fixed.planar or abs(fixed.directions[:, 0] @ moving.directions[:, 0]) > 1 - 1e-10:
        return np.eye(3)
    return moving.directions @ fixed.directions.T


def principal_rotations(fixed: Moments, moving: Moments, mirror: Array) -> list[Array]:
    """Return every way to lay the principal axes on each other, after `mirror`."""
    if fixed.grid.planar:
        return []
    here, there = mirror @ fixed.axes, moving.axes
    there = there * np.sign(np.linalg.det(here))
    return [there @ turn @ here.T for turn in quarter_turns()]


def quarter_turns() -> list[Array]:
    """Return the 24 rotations that take a cube to itself."""
    orders, signs = itertools.permutations(np.eye(3)), itertools.product((1, -1), repeat=3)
    turns = [np.array(order) * sign for order, sign in itertools.product(orders, signs)]
    return [turn for turn in turns if np.linalg.det(turn) > 0]


def rotation_cover(fixed: Grid, moving: Grid, count: int = 600, degrees: int = 20) -> list[Array]:
    """Return evenly spread rotations: `count` on a super-Fibonacci spiral, or a plane's turns."""
    if fixed.planar:
        halves = np.radians(np.arange(0, 360, degrees) / 2)
        turns = [
            scaled_rotation(np.r_[np.cos(a), np.sin(a) * fixed.directions[:, 0]]) for a in halves
        ]
        return [upright(fixed, moving) @ turn for turn in turns]
    s = np.arange(count) + 0.5
    inner, outer = np.sqrt(s / count), np.sqrt(1 - s / count)
    alpha, beta = 2 * np.pi * s / np.sqrt(2), 2 * np.pi * s / 1.533751168755204
    spiral = np.c_[
        inner * np.sin(alpha), inner * np.cos(alpha), outer * np.sin(beta), outer * np.cos(beta)
    ]
    return [scaled_rotation(p) for p in spiral]


def reflection(normal: Array) -> Array:
    return np.eye(3) - 2 * np.outer(normal, normal)
