"""The pose that landmarks give."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from claire_py.geometry import Array, Grid, homogeneous, move_points
from claire_py.options import Options
from claire_py.pose.rotations import upright

_FAINT = 1e-6
_LEAST_SPREAD = 0.01  # Of the image's side.
_STIFFNESS = 0.02  # Of the image's side: a direction that the points span less is not stretched.
_MIRRORED_IF, _MOST_STRETCH = 0.5, 3.0


class LandmarkPairs(NamedTuple):
    """fixed, moving: points (n, 3) in RAS mm."""

    fixed: Array
    moving: Array
    weight: float

    def distance(self, move: Callable[[Array], Array]) -> float:
        """Return the mean distance that a map of points leaves, in the moving space."""
        return float(np.linalg.norm(move(self.fixed) - self.moving, axis=1).mean())

    def error(self, matrix: Array) -> float:
        """Return the mean distance that a matrix leaves, in the fixed space."""
        back = move_points(np.linalg.inv(matrix), self.moving)
        return float(np.linalg.norm(back - self.fixed, axis=1).mean())


def settles_pose(marks: LandmarkPairs, grid: Grid) -> bool:
    """Tell whether no turn is left free: that takes two points in a plane, and three in space."""
    spreads = np.linalg.svdvals(marks.fixed - marks.fixed.mean(0)) / len(marks.fixed) ** 0.5
    return bool(np.sum(spreads > _LEAST_SPREAD * grid.longest_side) >= len(grid.axes) - 1)


def fitted(marks: LandmarkPairs, fixed: Grid, moving: Grid, options: Options) -> Array:
    """Return the least-squares matrix of the last linear model. What is left free stays upright."""
    plain, mirrored = (marks.error(_fit(marks, fixed, moving, options, hand)) for hand in (1, -1))
    reflects = options.mirror and mirrored < _MIRRORED_IF * plain - fixed.finest_spacing
    return _fit(
        marks, fixed, moving, options, -1 if reflects else 1, options.models[-1] == "affine"
    )


def _fit(
    marks: LandmarkPairs,
    fixed: Grid,
    moving: Grid,
    options: Options,
    hand: int,
    affine: bool = False,
) -> Array:
    turn, axes = upright(fixed, moving), fixed.directions[:, fixed.axes]
    p = (marks.fixed - marks.fixed.mean(0)) @ axes
    q = (marks.moving - marks.moving.mean(0)) @ turn @ axes
    identity = np.eye(len(fixed.axes))
    left, sizes, right = np.linalg.svd(q.T @ p + _FAINT * fixed.longest_side**2 * identity)
    signs = np.r_[np.ones(len(sizes) - 1), hand * np.linalg.det(left @ right)]
    linear = (left * signs) @ right
    if options.scalable and settles_pose(marks, fixed) and q.any():
        linear *= np.sqrt((q**2).sum() / (p**2).sum())
        if affine:
            prior = (_STIFFNESS * fixed.longest_side) ** 2
            free = (q.T @ p + prior * linear) @ np.linalg.inv(p.T @ p + prior * identity)
            sound = hand * np.linalg.det(free) > 0 and np.linalg.cond(free) < _MOST_STRETCH
            linear = free if sound else linear
    linear = turn @ (np.eye(3) + axes @ (linear - identity) @ axes.T)
    return homogeneous(linear, marks.moving.mean(0) - linear @ marks.fixed.mean(0))
