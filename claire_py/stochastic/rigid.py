"""Rigid fits of many volumes to one, by mean squared difference."""

import numpy as np

from claire_py.fields.filters import blurred
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, exponential, generators, move_points
from claire_py.stochastic.descent import Preconditioner, iterates, settle
from claire_py.stochastic.samples import Pool, Surface

SAMPLES = 2000
_POOL = 100_000
_LEAST_OVERLAP = 0.1
_SMOOTHING = (2.0, 0.5)  # Voxels.
_ITERATIONS = (16, 60)


def interior(image: Volume) -> Volume:
    """Return a mask without the outer slices, whose anatomy leaves and enters with the motion."""
    mask = np.zeros(image.grid.shape, np.float32)
    mask[tuple(slice(cut := min(2, n // 6), n - cut) for n in image.grid.shape)] = 1
    return image.holding(mask)


def _informative(image: Volume) -> Volume:
    """Return a mask of the inner voxels near an edge: flat ones would only dilute the samples."""
    grid, inner = image.grid, interior(image).local
    slopes = np.sqrt(sum(np.gradient(image.local, grid.spacing[a], axis=a) ** 2 for a in grid.axes))
    near = blurred(image.holding(slopes.astype(np.float32)), grid.finest_spacing).local * inner
    return image.holding((near >= near.mean()).astype(np.float32))


class Reference:
    """One smoothing of the fixed volume, with the preconditioner that all fits share."""

    def __init__(self, image: Volume, sigma: float) -> None:
        self.sigma, self.voxel = sigma, image.grid.finest_spacing
        self.basis = generators("rigid", image.grid)
        self.pool = Pool.of(smooth := blurred(image, sigma), _informative(smooth), _POOL)
        self.homogeneous = np.c_[self.pool.points, np.ones(len(self.pool.points))]
        self.corners = np.c_[image.grid.corners, np.ones(8)]
        jacobian = np.einsum(
            "ni,kij,nj->nk", self.pool.slopes, self.basis[:, :3], self.homogeneous, optimize=True
        )
        self.precondition = Preconditioner(2 * (jacobian.T @ jacobian)[None] / len(jacobian), 1e-7)


class RigidCost:
    def __init__(self, reference: Reference, moving: Volume, start: Array | None = None) -> None:
        self._start = np.eye(4) if start is None else start
        self.reference, self.moving = reference, Surface.of(blurred(moving, reference.sigma))
        self.size, self.voxel = len(reference.basis), reference.voxel

    def matrix(self, mu: Array) -> Array:
        return self._start @ exponential((mu @ self.reference.basis.reshape(-1, 16)).reshape(4, 4))

    def _by_entries(self, matrix: Array, chosen: slice) -> tuple[float, Array]:
        pool = self.reference.pool
        values, slopes, weights = self.moving(move_points(matrix, pool.points[chosen]))
        residual = values - pool.values[chosen]
        weighted = weights * residual / max(weights.sum(), 1)
        return float(weighted @ residual), 2 * (slopes.T * weighted) @ self.reference.homogeneous[
            chosen
        ]

    def estimate(self, mu: Array, random: np.random.Generator) -> Array:
        matrix = self.matrix(mu)
        entries = self._by_entries(matrix, self.reference.pool.draw(random, SAMPLES))[1]
        return (matrix @ self.reference.basis)[:, :3].reshape(-1, 12) @ entries.ravel()

    def exact(self, mu: Array) -> tuple[float, Array]:
        value, entries = self._by_entries(self.matrix(mu), slice(None))
        chain = [
            (self.matrix(mu + e) - self.matrix(mu - e))[:3].ravel()
            for e in 1e-4 * self.voxel * np.eye(self.size)
        ]
        return value, chain @ entries.ravel() / (2e-4 * self.voxel)

    def slopes(self, matrix: Array) -> tuple[Array, Array]:
        """Return both images' gradients at some samples, in the fixed space."""
        pool = self.reference.pool
        _, slopes, weights = self.moving(move_points(matrix, pool.points[:SAMPLES]))
        seen = weights == 1
        seen &= seen.mean() > _LEAST_OVERLAP  # A few could agree by chance.
        return pool.slopes[:SAMPLES][seen].astype(float), slopes[seen] @ matrix[:3, :3]

    def reach(self, step: Array) -> float:
        motion = np.tensordot(step, self.reference.basis, 1)
        return float(np.linalg.norm(self.reference.corners @ motion.T, axis=1).max())


class RigidFitter:
    """Safe to call from several threads. A volume's result depends on its seed alone."""

    def __init__(self, fixed: Volume) -> None:
        self._mean = float(np.abs(fixed.local).mean())
        self.references = [
            Reference(fixed, sigma * fixed.grid.finest_spacing) for sigma in _SMOOTHING
        ]

    def fit(
        self, moving: Volume, seed: int, effort: int = 1, start: Array | None = None
    ) -> tuple[Array, float]:
        """Return the matrix, and how well the images' slopes correlate under it."""
        mean, random = float(np.abs(moving.local).mean()), np.random.default_rng(seed)
        moving = moving.holding(
            moving.local * np.float32(self._mean / (mean or 1))
        )  # Scanners drift.
        mu = np.zeros(len(self.references[0].basis))
        costs = [RigidCost(reference, moving, start) for reference in self.references]
        for cost, count in zip(costs, _ITERATIONS, strict=True):
            points = iterates(cost, "pasgd", mu, random, cost.reference.precondition)
            mu = settle(points, effort * count)
        a, b = costs[0].slopes(matrix := cost.matrix(mu))
        return matrix, float((a * b).sum() / (np.linalg.norm(a) * np.linalg.norm(b) or 1))

    def kinship(self, moving: Volume, matrix: Array) -> float:
        """Return 1 if the edges are parallel, in any contrast, and 0 if they are unrelated."""
        a, b = RigidCost(self.references[0], moving).slopes(matrix)
        parallel = ((a * b).sum(1) ** 2).sum() / ((a**2).sum(1) @ (b**2).sum(1) or 1)
        chance = 1 / len(moving.grid.axes)
        return float((parallel - chance) / (1 - chance))
