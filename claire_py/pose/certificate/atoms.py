"""A volume as a sum of a few anisotropic Gaussians."""

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from claire_py.geometry import Array, Grid, move_points


@dataclass(frozen=True)
class Atoms:
    """The sum over k of heights[k] · exp(−|shapes[k] (x − centres[k])|²)."""

    heights: Array
    centres: Array
    shapes: Array

    def moved(self, matrix: Array) -> "Atoms":
        """Return the model carried by an affine map, in closed form."""
        return Atoms(
            self.heights,
            move_points(matrix, self.centres),
            self.shapes @ np.linalg.inv(matrix[:3, :3]),
        )

    def __call__(self, points: Array) -> Array:
        total = np.zeros(points.shape[:-1])
        for height, centre, shape in zip(self.heights, self.centres, self.shapes, strict=True):
            total += height * np.exp(-(((points - centre) @ shape.T) ** 2).sum(-1))
        return total

    def table(self) -> Array:
        return np.c_[self.heights, self.centres, self.shapes.reshape(-1, 9)].astype(np.float32)


def matching_pursuit(image: Array, grid: Grid, count: int) -> Atoms:
    """Take, `count` times, the atom that explains most of what is left.

    The dictionary has every voxel as a centre and three widths along each axis of the grid.
    """
    widths = [(0.07 * n + 0.5, 0.15 * n + 0.5, 0.3 * n + 0.5) for n in image.shape]
    bells = [
        [
            np.exp(-((np.subtract.outer(np.arange(n), np.arange(n)) / width) ** 2))
            for width in choices
        ]
        for n, choices in zip(image.shape, widths, strict=True)
    ]
    units = [
        [bell / np.linalg.norm(bell, axis=1, keepdims=True) for bell in axis] for axis in bells
    ]
    residual, found = image.astype(np.float64), []
    for _ in range(count):
        matches = [residual]
        for choices in units:  # Each pass takes the first axis and leaves it last.
            matches = [
                np.tensordot(m, unit, (0, 1)) for m, unit in itertools.product(matches, choices)
            ]
        best = np.unravel_index(np.abs(matches).argmax(), (3, 3, 3, *image.shape))
        atom = functools.reduce(
            np.multiply.outer, [bells[a][best[a]][best[3 + a]] for a in range(3)]
        )
        height = (atom * residual).sum() / (atom * atom).sum()
        residual -= height * atom
        sharpness = [(image.shape[a] > 1) / widths[a][best[a]] for a in range(3)]
        found.append((height, best[3:], np.diag(sharpness)))
    return Atoms(*(np.array(part, float) for part in zip(*found, strict=True))).moved(grid.affine)
