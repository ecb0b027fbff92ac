"""The fixed image as a pool of samples, and the moving image as a spline to compare them with."""

from dataclasses import dataclass

import numpy as np

from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Grid, move_points
from claire_py.kernels.samples import Spline


@dataclass(frozen=True, eq=False)
class Surface:
    """An image as a smooth function of the world; its voxels are the spline's coefficients."""

    grid: Grid
    spline: Spline
    mask: Array | None

    @classmethod
    def of(cls, image: Volume, mask: Volume | None = None) -> "Surface":
        return cls(image.grid, Spline(image.local), None if mask is None else mask.local)

    def __call__(self, points: Array) -> tuple[Array, Array, Array]:
        """Return values, gradients and weights at points (n, 3). Weights fade at the faces."""
        indices = self.grid.to_index[:3, :3] @ points.T + self.grid.to_index[:3, 3:]
        last = np.array(self.grid.shape)[:, None] - 1
        weights = (1 + 2 * np.minimum(indices, last - indices))[self.grid.axes].min(0).clip(0, 1)
        if self.mask is not None:
            weights *= self.mask[tuple(np.rint(indices).clip(0, last).astype(int))]
        sampled = self.spline(indices)
        return sampled[0], sampled[1:].T @ self.grid.to_index[:3, :3], weights


@dataclass(frozen=True, eq=False)
class Pool:
    """Points (n, 3) of the fixed image, with its values and gradients there."""

    points: Array
    values: Array
    slopes: Array

    @classmethod
    def of(cls, image: Volume, mask: Volume | None, most: int) -> "Pool":
        """Take the mask's voxels, each at a random place within it, which hides the lattice."""
        grid, random = image.grid, np.random.default_rng(0)
        voxels = (
            np.arange(grid.size)
            if mask is None
            else np.flatnonzero(mask.local >= 0.5 * mask.local.max())
        )
        voxels = random.permutation(voxels)[:most]
        indices = np.array(np.unravel_index(voxels, grid.shape)).T + random.uniform(
            -0.5, 0.5, (len(voxels), 3)
        )
        points = move_points(grid.affine, indices.clip(0, np.array(grid.shape) - 1))
        return cls(points, *Surface.of(image)(points)[:2])

    def draw(self, random: np.random.Generator, count: int) -> slice:
        """The pool is in random order, so any run of it is a random sample."""
        first = int(random.integers(max(1, len(self.values) - count + 1)))
        return slice(first, first + count)
