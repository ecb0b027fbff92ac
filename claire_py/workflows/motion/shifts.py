"""The shift between two volumes of a series, however large, and the voxels that would hide it."""

import itertools

import numpy as np

from claire_py.fields.smoothing import gaussian
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, homogeneous
from claire_py.kernels.fourier import fast_length

_SAMPLE = 20_000
_CELLS = {2: 40_000, 3: 30_000}
_LEAST_OVERLAP = 0.25
_ISOLATED = 0.1  # Of a voxel's height above its surroundings, which few neighbours may reach.


def cleaned(volume: Volume) -> Volume:
    """Return it without NaN, and without stuck voxels, which stay put when the specimen moves."""
    local = np.nan_to_num(volume.local, nan=0, posinf=0, neginf=0)
    low, high = np.percentile(volume.holding(local).thinned(_SAMPLE).local, (0.5, 99.5))
    extreme = np.argwhere(np.abs(local - (low + high) / 2) > high - low)
    if not 0 < len(extreme) < _SAMPLE:
        return volume.holding(local)
    steps = np.array(list(itertools.product(*((-1, 0, 1) if n > 1 else (0,) for n in local.shape))))
    last = np.subtract(local.shape, 1)
    places = last - np.abs(last - np.abs(extreme[:, None] + steps[steps.any(1)]))
    around, own = local[tuple(places.T)].T, local[tuple(extreme.T)]
    usual = np.median(around, axis=1)
    height = (own - usual)[:, None]
    alike = (around - usual[:, None]) * np.sign(height) > np.maximum(_ISOLATED * np.abs(height), 0)
    stuck = (alike.sum(1) < 2) & (np.abs(height[:, 0]) > high - low)
    local[tuple(extreme[stuck].T)] = usual[stuck]
    return volume.holding(local)


class ShiftSearch:
    """Correlates the strength of edges, which any contrast shares, over all shifts at once."""

    def __init__(self, fixed: Volume) -> None:
        grid = self._grid = fixed.grid
        cell = ((grid.spacing * grid.shape)[grid.axes].prod() / _CELLS[len(grid.axes)]) ** (
            1 / len(grid.axes)
        )
        most = np.maximum(1, np.array(grid.shape) // 8)
        self._steps = np.rint(cell / grid.spacing).clip(1, most).astype(int)
        edges = self._edges(fixed)
        self._shape = [fast_length(7 * n // 4 + 1) if n > 1 else 1 for n in edges.shape]
        self._ones, self._spectrum = self._of(np.ones_like(edges)), self._of(edges)
        self._count = self._slid(self._ones, self._ones).clip(1)
        self._sum = self._slid(self._spectrum, self._ones)
        self._spread = self._slid(self._of(edges**2), self._ones) - self._sum**2 / self._count

    def _edges(self, volume: Volume) -> Array:
        small = gaussian(volume.averaged(self._steps).local, 1.0).astype(np.float64)
        strength = np.sqrt(sum(np.gradient(small, axis=a) ** 2 for a in self._grid.axes))
        # The root keeps a few bright things from deciding alone.
        return np.sqrt(strength / (strength.mean() or 1))

    def _of(self, array: Array) -> Array:
        return np.fft.rfftn(array, self._shape, (0, 1, 2))

    def _slid(self, here: Array, there: Array) -> Array:
        """Return the sum of here(x) · there(x + s) for each s."""
        return np.fft.irfftn(here.conj() * there, self._shape, (0, 1, 2))

    def best(self, moving: Volume) -> Array:
        """Return the matrix of the shift at which the correlation is the most significant."""
        spectrum = self._of(edges := self._edges(moving))
        total = self._slid(self._ones, spectrum)
        spread = self._slid(self._ones, self._of(edges**2)) - total**2 / self._count
        shared = self._slid(self._spectrum, spectrum) - self._sum * total / self._count
        scores = shared / np.sqrt((self._spread * spread).clip(1e-6)) * self._count**0.25
        scores[self._count < _LEAST_OVERLAP * edges.size] = -np.inf
        place = np.array(np.unravel_index(scores.argmax(), scores.shape))
        sides = np.array(self._shape)
        cells = (place + sides // 2) % sides - sides // 2
        return homogeneous(shift=self._grid.affine[:3, :3] @ (cells * self._steps))
