"""Pairs of points that the velocity is to bring together."""

import itertools
import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from claire_py.fields.filters import cubic_bspline
from claire_py.fields.space import Space
from claire_py.geometry import Array, move_points
from claire_py.kernels.arrays import add_at
from claire_py.kernels.backend import to_host

if TYPE_CHECKING:
    from scipy import sparse

BYTES_OF_A_SPRING = 4000
"""At the peak, while the weights are gathered."""

_STATIONS = 5
_AT_ONCE = 500


class Landmarks(NamedTuple):
    """fixed, moving: points (n, 3) of the solver's world. stiffness: of each pair's spring."""

    fixed: Array
    moving: Array
    stiffness: float


class Springs:
    """½ w Σ |p − q − v̄|², where v̄ is the mean velocity around the line from q to p.

    That is quadratic in v, and swapping the images negates its minimiser. It takes the path to be
    straight; a later velocity starts from where the points have really arrived.
    """

    def __init__(self, space: Space, landmarks: Landmarks) -> None:
        from scipy import sparse  # Only runs with landmarks wait for it to load.

        self.landmarks, self._space, grid = landmarks, space, space.grid
        p, q = (move_points(grid.to_index, points) for points in landmarks[:2])
        self._gaps = (p - q).T * np.c_[[not grid.planar, True, True]]
        self._scales = landmarks.stiffness * np.c_[space.spacing**2]
        stations = q + (np.arange(_STATIONS)[:, None, None] + 0.5) / _STATIONS * (p - q)
        stations[..., 0] *= not grid.planar
        runs = (stations[:, first : first + _AT_ONCE] for first in range(0, len(p), _AT_ONCE))
        means = sparse.vstack(list(map(self._means_around, runs)), format="csr")
        used = np.zeros(means.shape[1], bool)
        used[means.indices] = True
        self._nodes = np.nonzero(used.reshape(space.layout.local_shape))
        self._matrix = means[:, used]

    def _means_around(self, stations: Array) -> "sparse.csr_array":
        """Return a row for each pair, with the weight of each of this rank's nodes."""
        from scipy import sparse

        grid, layout = self._space.grid, self._space.layout
        reach = [range(-1, 3) if axis in grid.axes else [0] for axis in range(3)]
        nodes = np.floor(stations)[..., None, :] + list(itertools.product(*reach))
        weights = cubic_bspline(stations[..., None, :] - nodes)[..., grid.axes].prod(-1)
        local = nodes.astype(int) % grid.shape - layout.origin
        held = ((local >= 0) & (local < layout.local_shape)).all(-1)
        places = np.ravel_multi_index(tuple(local[held].T), np.maximum(layout.local_shape, 1))
        shape = stations.shape[1], math.prod(layout.local_shape)
        return sparse.csr_array((weights[held] / _STATIONS, (np.nonzero(held)[1], places)), shape)

    def _means(self, velocity: Array) -> Array:
        sums = [self._matrix @ to_host(part[self._nodes]) for part in velocity]
        return self._space.world.sum(np.array(sums, float))

    def misses(self, velocity: Array | None) -> Array:
        """velocity: in voxels, or None for none."""
        return -self._gaps if velocity is None else self._means(velocity) - self._gaps

    def energy(self, misses: Array) -> float:
        return float((self._scales * misses**2).sum()) / 2

    def add_force(self, misses: Array, force: Array) -> None:
        """Add the derivative by the velocity, as a density."""
        for pull, part in zip(self._scales * misses / self._space.cell, force, strict=True):
            add_at(part, self._nodes, pull @ self._matrix)

    def add_product(self, direction: Array, force: Array) -> None:
        self.add_force(self._means(direction), force)
