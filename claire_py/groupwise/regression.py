"""What an image says of its displacement from a prediction.

In each window the image is taken for gain · (prediction + its slopes · displacement) + offset +
noise. Gain, offset and noise are the window's own. So a stain or a contrast agent moves nothing,
and where the prediction fails, as at a tear or a flashing cell, the window has little say.
"""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from claire_py.fields.smoothing import gaussian
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Grid, homogeneous
from claire_py.groupwise.lattice import ControlLattice, along_axes
from claire_py.groupwise.octaves import Octave
from claire_py.kernels import threads
from claire_py.kernels.arrays import multiply
from claire_py.kernels.backend import to_host
from claire_py.kernels.cells import TERMS, cell_sums, cells_in
from claire_py.runtime.world import ALONE

_LEAST_CELL, _MOST_CELLS = {2: 3, 3: 2}, {2: 17_000, 3: 300_000}  # Voxels a side; in an image.
_WINDOW = 1.0  # Cells, as a standard deviation.
_MOST_WINDOWS = {2: 6000, 3: 40_000}  # Above so many, only every other one is taken.
_LEAST_NOISE = 0.01  # Of the image's range: what interpolation and rounding leave.
_LEAST_FILLED = 0.1
_CORRELATED = 2.0  # Voxels along each axis that share their noise, after the octave's blur.
_SURE = 0.95  # No window tells more than one that is explained so far.
_QUIET, _STANDS_OUT = 20, 8.0  # A percentile of the windows' variances; times that, for structure.
_SURROUNDINGS = 0.2
_TAILS = 4.0  # Degrees of freedom of a window's pull.
_ONE, _PREDICTED, _SLOPES, _IMAGE = 0, 1, 2, 5


@dataclass(frozen=True, eq=False)
class Pull:
    """The normal equations for a step of the velocity, at a lattice's nodes, in units of the noise.

    explained: the share of the image's local variance that the prediction explains.
    structure: how far the prediction shows anything there, from 0 to 1.
    """

    force: Array
    stiffness: Array
    explained: Array
    structure: Array

    @property
    def likeness(self) -> float:
        """The local correlation, over all that the prediction shows."""
        total = float(self.structure.sum())
        return math.sqrt(float(self.evidence.sum()) / total) if total else 0.0

    @property
    def information(self) -> float:
        """What the prediction tells of the image. A pose that hides a part of it gains nothing."""
        return float((self.structure * -np.log1p(-_SURE * self.explained)).sum())

    @property
    def precision(self) -> Array:
        """The mean stiffness of each component, as a field's first axis has them."""
        return np.einsum("iiabc->iabc", self.stiffness).mean((1, 2, 3), keepdims=True)

    @property
    def evidence(self) -> Array:
        """How far each node shows something that the image bears out."""
        return self.structure * self.explained

    def confidence(self, grid: Grid) -> Volume:
        """Return the local correlation. Where the prediction is flat, its surroundings speak."""
        both = np.array([self.evidence, self.structure])
        near = both + _SURROUNDINGS * gaussian(both, 2.0)
        return Volume(grid, ALONE, np.sqrt(near[0] / (near[1] + 1e-6)).clip(0, 1))

    def resisting(self, step: Array) -> Array:
        return np.einsum("ijabc,jabc->iabc", self.stiffness, step)


def _place(a: int, b: int) -> int:
    return max(a, b) * (max(a, b) + 1) // 2 + min(a, b)


class _WindowMeans(NamedTuple):
    """means: of the TERMS. apart, under: the cells for each window, and in one. cell: voxels."""

    means: Array
    grid: Grid
    apart: int
    under: float
    cell: int


def _windows(predicted: Octave, image: Octave) -> _WindowMeans:
    grid, axes = predicted.grid, len(predicted.grid.axes)
    weight = threads.copy(1 if image.known is None else image.known, np.empty_like(image.values))
    weight = weight if predicted.known is None else multiply(weight, predicted.known)
    side = max(_LEAST_CELL[axes], math.ceil((grid.size / _MOST_CELLS[axes]) ** (1 / axes)))
    sides = np.rint(side * grid.finest_spacing / grid.spacing).clip(1, grid.shape)
    cell = tuple(map(int, sides))
    step = 1 + (math.prod(cells_in(grid.shape, cell)) > _MOST_WINDOWS[axes])
    sums = gaussian(cell_sums(predicted.values, image.values, weight, cell), _WINDOW, step)
    steps = np.where(np.greater(grid.shape, 1), step * sides, 1)
    lattice = Grid(sums.shape[1:], grid.affine @ homogeneous(np.diag(steps), (sides - 1) / 2))
    under, voxels = (2 * math.sqrt(math.pi) * _WINDOW) ** axes, math.prod(cell)
    return _WindowMeans(to_host(sums) / np.float32(voxels), lattice, step**axes, under, voxels)


def _gains(shared: Array, spread: Array, own: Array, noise: Array) -> tuple[Array, Array]:
    """Return each window's gain, drawn to the image's as far as the windows agree; and that pull.

    shared, spread, own: the covariance, the prediction's variance, and the image's.
    noise: the variance of a mean over the window.
    """
    weight = 1 / (own + spread)  # Or a speck of dust in the prediction would decide for all.
    common = (weight * shared).sum() / ((weight * spread).sum() + 1e-30)
    excess = weight**2 * ((shared - common * spread) ** 2 - noise * spread)
    scatter = max(excess.sum() / (((weight * spread) ** 2).sum() + 1e-30), 0) + 0.01 * common**2
    hold = noise / np.float32(scatter + 1e-12)
    return (shared + hold * np.float32(common)) / (spread + hold), hold


def pull_of(predicted: Octave, image: Octave, lattice: ControlLattice) -> Pull:
    """image: on the prediction's grid. The step is the one by which its nodes should move on."""
    means, windows, apart, under, cell = _windows(predicted, image)
    axes, count = lattice.axes, len(lattice.axes)
    filled = means[0] * (means[0] > _LEAST_FILLED)
    scale = 1 / np.maximum(means[0], _LEAST_FILLED)

    def covariance(a: int, b: int) -> Array:
        return (
            means[_place(a, b)] - means[_place(a, _ONE)] * means[_place(b, _ONE)] * scale
        ) * scale

    floor = np.float32(_LEAST_NOISE**2)
    spread, shared = covariance(_PREDICTED, _PREDICTED).clip(0), covariance(_PREDICTED, _IMAGE)
    own = covariance(_IMAGE, _IMAGE).clip(0) + floor
    explained = (shared**2 / (own * (spread + floor))).clip(0, 0.999)
    samples = np.float32(under * cell / _CORRELATED**count) * filled + 1e-3
    gain, hold = _gains(shared, spread, own, own * (1 - explained) / samples)
    left = np.maximum(own - gain * (2 * shared - gain * spread), floor)

    # The slopes are the prediction's, so the image's noise cannot steer them.
    slopes = [_SLOPES + axis for axis in axes]
    per_unit = (lattice.unit / predicted.grid.spacing[axes]).astype(np.float32)
    weight, tied = filled * gain / left, [covariance(slope, _PREDICTED) for slope in slopes]
    force = np.array(
        [
            length * weight * (gain * along - covariance(slope, _IMAGE))
            for length, slope, along in zip(per_unit, slopes, tied, strict=True)
        ]
    )
    stiffness, free = np.empty((count, *force.shape), np.float32), 1 / (spread + hold + floor)
    for i, j in itertools.combinations_with_replacement(range(count), 2):
        both = covariance(slopes[i], slopes[j]) - tied[i] * tied[j] * free
        stiffness[i, j] = stiffness[j, i] = per_unit[i] * per_unit[j] * weight * gain * both

    # Noise in the prediction has slopes too, but they lead nowhere: only shared ones count.
    steep = sum(means[_place(slope, slope)] for slope in slopes)
    real = (weight * means[TERMS - 1]).sum() / ((weight * gain * steep).sum() + 1e-30)
    real = np.float32(np.clip(real, 0.05, 1.5))
    firm, pulled = np.einsum("iiabc->abc", stiffness).clip(0) + 1e-20, (force**2).sum(0)
    usual = max(pulled.sum() / firm.sum(), 1e-6)
    trust = (_TAILS + 1) / (_TAILS + pulled / (usual * firm))
    # How the windows' pulls scatter tells their noise, whatever it comes from.
    noise = max((trust**2 * pulled).sum() / ((trust * firm).sum() + 1e-30), 1e-6)
    trust *= real * np.float32(apart / (under * noise))
    smooth, near = ([m.T for m in lattice.weights_at(windows, order)] for order in (3, 1))
    quiet = np.percentile(spread[filled > 0][::3], _QUIET) if filled.any() else 0
    structure = filled * spread**2 / (spread**2 + (_STANDS_OUT * quiet + floor) ** 2)
    chance = 1 / samples.clip(2)
    seen = along_axes(np.array([structure * (explained - chance) / (1 - chance), structure]), near)
    area = along_axes(np.ones_like(structure), near) + 1e-6
    return Pull(
        along_axes(trust * force, smooth),
        along_axes(real * trust * stiffness, near),
        (seen[0] / (seen[1] + 1e-6)).clip(0, 1),
        seen[1] / area,
    )
