"""The L1 distance between a moved atom model and a query, as a difference of convex functions.

The query's point x meets the model at Q(p) x + R τ, where Q(p) is the rotation of the quaternion
p times |p|², and R is the query's radius. That is polynomial in η = (p, τ): no logarithm of q²
arises, and nothing is singular at p = 0. Each voxel's residual then has a Hessian bounded by a
known ρₓ, so with h = ½ Σρₓ |η|² both h and g = f + h are convex.
"""

import math

import numpy as np

from claire_py.geometry import Array, homogeneous
from claire_py.global_search.atoms import Atoms
from claire_py.kernels.linear_sums import CPU, Device
from claire_py.parallel.world import ALONE, World

SCALES = (0.6, 1.6)
_REACH = 0.4  # Of a translation, in radii.


def scaled_rotation(p: Array) -> Array:
    a, (x, y, z) = p[0], p[1:4]
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    return (a * a - p[1:4] @ p[1:4]) * np.eye(3) + 2 * np.outer(p[1:4], p[1:4]) + 2 * a * cross


def quaternion(linear: Array) -> Array:
    """Undo `scaled_rotation`, for the nearest similarity."""
    units = np.eye(4)
    form = [
        [((scaled_rotation(a + b) - scaled_rotation(a - b)) * linear).sum() for a in units]
        for b in units
    ]
    p = np.linalg.eigh(form)[1][:, -1] * abs(np.linalg.det(linear)) ** (1 / 6)
    return p if p[0] >= 0 else -p


class Distance:
    """points (n, 3) and values (n) sample the query. Without `translate`, η has p alone."""

    def __init__(
        self,
        model: Atoms,
        points: Array,
        values: Array,
        translate: bool,
        world: World = ALONE,
        device: Device = CPU,
    ) -> None:
        self._world, self._device = world, device
        self._atoms = device.upload(model.table())
        share = np.c_[points, values][world.rank :: world.size]
        self._samples = device.upload(np.ascontiguousarray(share.T, np.float32))
        self.mass = float(np.abs(values).sum())
        lengths = np.linalg.norm(points, axis=1)
        self.radius = math.sqrt(np.abs(values) @ lengths**2 / self.mass)
        top = math.sqrt(SCALES[1])
        self.upper = np.array([top] * 4 + [_REACH] * 3 * translate)
        self.lower = np.r_[0, -self.upper[1:]]  # p and −p are one rotation.
        sharpness = np.linalg.norm(model.shapes, 2, axis=(1, 2))
        steepest = math.sqrt(2 / math.e) * np.abs(model.heights) @ sharpness
        most_curved = 2 * np.abs(model.heights) @ sharpness**2
        speeds = 16 * top**2 * lengths**2 + translate * self.radius**2
        self.rho = float((most_curved * speeds + 2 * steepest * lengths).sum())

    def matrix(self, eta: Array) -> Array:
        return homogeneous(scaled_rotation(eta), self.radius * eta[4:] if len(eta) > 4 else 0)

    def parameters(self, matrix: Array) -> Array:
        eta = np.r_[quaternion(matrix[:3, :3]), matrix[:3, 3] / self.radius]
        return eta[: len(self.lower)].clip(self.lower, self.upper)

    def f(self, eta: Array) -> tuple[float, Array]:
        """Return the distance and a subgradient."""
        matrix = self.matrix(eta)[:3].astype(np.float32)
        sums = self._world.sum(self._device.atom_distance(self._atoms, matrix, self._samples))
        # Central differences of any length are exact for a quadratic.
        chain = [
            (self.matrix(eta + e) - self.matrix(eta - e))[:3].ravel() / 2 for e in np.eye(len(eta))
        ]
        return float(sums[12]), chain @ sums[:12]

    def h(self, eta: Array) -> Array:
        return self.rho / 2 * (eta**2).sum(-1)

    def g(self, eta: Array) -> tuple[float, Array]:
        value, slope = self.f(eta)
        return value + float(self.h(eta)), slope + self.rho * eta
