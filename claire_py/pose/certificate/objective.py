"""The L1 distance between a moved atom model and a query, and bounds on it over cells of poses.

The query's point x meets the model at Q(p) x + R τ, where Q(p) is the rotation of the quaternion
p times |p|², and R is the query's radius. That is polynomial in η = (p, τ): no logarithm of q²
arises, and nothing is singular at p = 0.
"""

import math
from typing import NamedTuple

import numpy as np

from claire_py.geometry import Array, homogeneous
from claire_py.kernels.backend import CPU, Backend
from claire_py.kernels.bounds import atom_distance, bounding_sums
from claire_py.pose.certificate.atoms import Atoms
from claire_py.runtime.world import ALONE, World

SCALES = (0.6, 1.6)
_REACH = 0.4  # Of a translation, in radii.

# Which of p's four numbers and τ's three may vary. A plane's normal is the first axis.
SOLID, TURNING, PLANAR = (0, 1, 2, 3, 4, 5, 6), (0, 1, 2, 3), (0, 1, 5, 6)


def scaled_rotation(p: Array) -> Array:
    a, (x, y, z) = p[0], p[1:4]
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    return (a * a - p[1:4] @ p[1:4]) * np.eye(3) + 2 * np.outer(p[1:4], p[1:4]) + 2 * a * cross


# Q(p) is the sum of p[i] p[j] _FORM[i, j].
_FORM = (
    np.array(
        [[scaled_rotation(a + b) - scaled_rotation(a - b) for a in np.eye(4)] for b in np.eye(4)]
    )
    / 4
)


def quaternion(linear: Array) -> Array:
    """Undo `scaled_rotation`, for the nearest similarity."""
    p = np.linalg.eigh(np.tensordot(_FORM, linear))[1][:, -1] * abs(np.linalg.det(linear)) ** (
        1 / 6
    )
    return p if p[0] >= 0 else -p


class CellBounds(NamedTuple):
    """lowest: no distance in the cell is less. values: the distance at its centre.

    curvatures: a ρ for each parameter, so that the distance plus ½ Σ ρ η² is convex in the cell.
    """

    lowest: Array
    values: Array
    curvatures: Array


class AtomDistance:
    """points (n, 3) and values (n) sample the query. η holds the `free` parameters."""

    def __init__(
        self,
        model: Atoms,
        points: Array,
        values: Array,
        free: tuple[int, ...] = SOLID,
        world: World = ALONE,
        backend: Backend = CPU,
    ) -> None:
        self.world, self._free = world, np.eye(7)[list(free)]
        self._atoms = model.table()
        self._samples = backend.put(np.ascontiguousarray(np.c_[points, values].T, np.float32))
        self.mass = float(np.abs(values).sum())
        self.radius = math.sqrt(np.abs(values) @ (points**2).sum(1) / self.mass)
        self.upper = self._free @ ([math.sqrt(SCALES[1])] * 4 + [_REACH] * 3)
        self.lower = np.r_[0, -self.upper[1:]]  # p and −p are one rotation.
        self.levers = self._free @ ([2.5] * 4 + [1] * 3)  # How far each moves a point, in radii.
        self._turning = np.array(free) < 4

    def _entries(self, etas: Array) -> tuple[Array, Array]:
        """Return each pose's 3×4 matrix, and its derivative by each free parameter."""
        full, slopes = etas @ self._free, np.zeros((len(etas), 7, 3, 4))
        slopes[:, :4, :, :3] = 2 * np.tensordot(full[:, :4], _FORM, 1)
        slopes[:, 4:, :, 3] = self.radius * np.eye(3)
        matrices = np.einsum("ck,ckij->cij", full * ([0.5] * 4 + [1] * 3), slopes)
        return matrices, self._free @ slopes.reshape(-1, 7, 12)

    def matrix(self, eta: Array) -> Array:
        entries = self._entries(eta[None])[0][0]
        return homogeneous(entries[:, :3], entries[:, 3])

    def parameters(self, matrix: Array) -> Array:
        return self.within_range(
            self._free @ np.r_[quaternion(matrix[:3, :3]), matrix[:3, 3] / self.radius]
        )

    def within_range(self, eta: Array) -> Array:
        """Return a near pose whose scale and shift are among those searched."""
        p, eta = eta[self._turning], eta.clip(-self.upper, self.upper)
        p = np.copysign(1, p[0]) * p if p.any() else np.eye(len(p))[0]
        eta[self._turning] = p * math.sqrt(np.clip(p @ p, *SCALES) / (p @ p))
        return eta

    def reaches_range(self, centres: Array, halves: Array) -> Array:
        """Tell which cells hold a scale among those searched."""
        p, half = np.abs(centres[:, self._turning]), halves[:, self._turning]
        least, most = (((p + way * half).clip(0) ** 2).sum(1) for way in (-1, 1))
        return (most >= SCALES[0]) & (least <= SCALES[1])

    def at(self, etas: Array) -> tuple[Array, Array]:
        """Return the distances and a subgradient at each of this rank's own poses."""
        matrices, slopes = self._entries(etas)
        sums = atom_distance(self._atoms, matrices, self._samples)
        return sums[:, 12], np.einsum("cke,ce->ck", slopes, sums[:, :12])

    def f(self, eta: Array) -> tuple[float, Array]:
        """As `at`, for one pose, of which all ranks get the same."""
        (value,), (slope,) = self.world.broadcast(self.at(eta[None]))
        return float(value), slope

    def bounds(self, centres: Array, halves: Array) -> CellBounds:
        mine = slice(self.world.rank, None, self.world.size)
        table = np.zeros((len(centres), 2 + centres.shape[1]))
        centres, halves = centres[mine], halves[mine]
        matrices, slopes = self._entries(centres)
        p, turn = (np.linalg.norm(part[:, self._turning], axis=1) for part in (centres, halves))
        shift = self.radius * np.linalg.norm(halves[:, ~self._turning], axis=1)
        cells = np.c_[matrices.reshape(-1, 12), swing := (2 * p + turn) * turn, shift, turn**2]
        sums = bounding_sums(self._atoms, cells, self._samples)
        fall = (np.abs(np.einsum("cke,ce->ck", slopes, sums[:, :12])) * halves).sum(1)
        # A sample moves at α |x| + β, whose square is at most r (α² |x| / swing + β² / shift).
        # Its path bends by 2 |dp|² |x|, on a slope of at most G + C r.
        of_p = 4 * (p + turn) ** 2 * sums[:, 15] / swing + 2 * (sums[:, 15] + sums[:, 17])
        of_shift = self.radius**2 * sums[:, 16] / np.where(shift, shift, 1)
        curvatures = np.where(self._turning, of_p[:, None], of_shift[:, None])
        table[mine] = np.c_[np.maximum(sums[:, 12] - fall, sums[:, 13]), sums[:, 14], curvatures]
        table = self.world.sum(table)
        return CellBounds(table[:, 0], table[:, 1], table[:, 2:])
