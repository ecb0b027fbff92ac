"""Value, gradient and Hessian of each linear measure, from one pass over the fixed image."""

import math
from typing import NamedTuple

import numpy as np

from claire_py.fields.pyramid import PyramidLevel
from claire_py.geometry import Array, homogeneous
from claire_py.kernels import linear_sums, voxels
from claire_py.kernels.arrays import rescaled
from claire_py.kernels.histogram import log_ratios
from claire_py.runtime.world import World

_FEWEST_VOXELS = 16  # Of an overlap, against twelve parameters.
_ENTRIES, _VALUE, _FIXED, _ONE = slice(0, 12), 12, 13, 14
# Mutual information's tables hold intensities from 0 to 1; ours overshoot at both ends.
_SQUEEZE, _LIFT = 0.72, 0.06
_VOXELS_A_BIN, _BINS = 8, (6, 48)  # Fewer bins blur the tissues, and more only cost time.
_WEAKEST_EDGE = 0.1  # Of the mean squared gradient, for an image without noise.


class Evaluation(NamedTuple):
    """Derivatives are by the 12 entries of the index matrix. overlap: of the fixed voxels."""

    value: float
    gradient: Array
    hessian: Array
    overlap: float


def grey_levels(voxel_count: float) -> int:
    """The grey cone: about eight voxels for each bin of the joint histogram."""
    return int(np.clip(math.sqrt(voxel_count / _VOXELS_A_BIN), *_BINS))


def edge_parameter(level: PyramidLevel) -> float:
    """Return the squared gradient below which NGF sees noise, from the image's own noise."""
    noise, level = level.noise, level.on_host()
    image, grid = level.image.local, level.grid
    slopes = sum(np.gradient(image, grid.spacing[axis], axis=axis) ** 2 for axis in grid.axes)
    mean = np.average(slopes, weights=None if level.mask is None else level.mask.local + 1e-9)
    return float(
        max((noise**2 / (2 * grid.spacing[grid.axes] ** 2)).sum(), _WEAKEST_EDGE * mean, 1e-30)
    )


class Measure:
    """One metric on one pair of levels. Each rank sums over its share of the fixed rows."""

    def __init__(
        self,
        metric: str,
        fixed: PyramidLevel,
        moving: PyramidLevel,
        world: World,
        bins: int | None = None,
    ) -> None:
        self.metric, self.fixed, self.moving, self.world = metric, fixed, moving, world
        shape, axes = fixed.grid.shape, fixed.grid.axes
        self._voxels = fixed.weight
        self.bins = bins or grey_levels(self._voxels)
        self._rows = linear_sums.share_of_rows(shape, world.rank, world.size)
        images = [fixed.image.local, moving.image.local]
        if metric == "mi":
            images = [rescaled(image, _SQUEEZE, _LIFT) for image in (images[0], moving.spline)]
        self._numbers = numbers = np.zeros((voxels.ROWS, 4), images[0].dtype)
        arrays = []
        for image, level, row in zip(
            images, (fixed, moving), (voxels.FIXED_STEPS, voxels.MOVING_STEPS), strict=True
        ):
            flat, numbers[row, :3] = voxels.laid_out(image)
            mask = flat[:0] if level.mask is None else voxels.laid_out(level.mask.local)[0]
            arrays += [flat, mask.astype(image.dtype, copy=False)]
        self._images = arrays[0], arrays[1], arrays[2], arrays[3]
        numbers[voxels.CENTRE, :3] = (np.array(shape) - 1) / 2
        numbers[voxels.LAST, :3] = np.array(moving.grid.shape) - 1
        self.from_centred = fixed.grid.affine @ homogeneous(shift=numbers[voxels.CENTRE, :3])
        if metric == "ngf":
            numbers[voxels.DIFFERENCE, axes] = 0.5 * fixed.voxel / fixed.grid.spacing[axes]
            floors = [edge_parameter(level) * fixed.voxel**2 for level in (fixed, moving)]
            numbers[voxels.EDGES, :3] = (*floors, math.sqrt(math.prod(floors)))

    def entries(self, matrix: Array) -> Array:
        """Return the index matrix of a world matrix. It is linear, so it maps derivatives too."""
        entries = (self.moving.grid.to_index @ matrix @ self.from_centred)[..., :3, :]
        if self.moving.grid.planar:
            entries[..., 0, :] = 0
        return entries

    def _numbers_for(self, matrix: Array, anchor: Array | None = None) -> Array:
        self._numbers[voxels.MATRIX : voxels.MATRIX + 3] = self.entries(matrix)
        self._numbers[voxels.ANCHOR : voxels.ANCHOR + 3] = self.entries(
            matrix if anchor is None else anchor
        )
        return self._numbers

    def resampled(self, matrix: Array) -> Array:
        """Return the moving level on the fixed one's grid, and the weights of the overlap."""
        return linear_sums.resample(self._images, self._numbers_for(matrix), self.fixed.grid.shape)

    def __call__(self, matrix: Array, anchor: Array | None = None) -> Evaluation:
        """The overlap is that under `anchor`, so that the measure is smooth in `matrix`."""
        arguments = (
            self._images,
            self._numbers_for(matrix, anchor),
            self.fixed.grid.shape,
            self._rows,
        )
        if self.metric == "mi":
            sums = self.world.sum(linear_sums.histogram(*arguments, self.bins))
            count = sums[..., 12].sum()
        else:
            sums = np.zeros((voxels.TERMS, voxels.TERMS))
            sums[np.tril_indices(voxels.TERMS)] = self.world.sum(
                linear_sums.gauss_newton_sums(*arguments, self.metric == "ngf")
            )
            sums += np.tril(sums, -1).T
            count = sums[_ONE, _ONE]
        if count < min(_FEWEST_VOXELS, self._voxels / 2) or not count:
            return Evaluation(math.inf, np.zeros(12), np.eye(12), 0.0)
        return Evaluation(*FORMULAS[self.metric](sums / count), count / self._voxels)


def _squared_difference(means: Array) -> tuple[float, Array, Array]:
    return means[_VALUE, _VALUE] / 2, means[_VALUE, _ENTRIES], means[_ENTRIES, _ENTRIES]


def _gradient_fields(means: Array) -> tuple[float, Array, Array]:
    return 1 - means[_VALUE, _VALUE], -2 * means[_VALUE, _ENTRIES], 2 * means[_ENTRIES, _ENTRIES]


def _correlation(means: Array) -> tuple[float, Array, Array]:
    covariance = means - np.outer(means[_ONE], means[_ONE])
    moving, fixed = covariance[_VALUE] + covariance[_FIXED], covariance[_FIXED]
    variance = moving[_VALUE] + moving[_FIXED] + 1e-12
    scale = math.sqrt(max(variance * (fixed[_FIXED] + 1e-12), 1e-30))
    rho = moving[_FIXED] / scale
    hessian = (
        covariance[_ENTRIES, _ENTRIES] - np.outer(moving[_ENTRIES], moving[_ENTRIES]) / variance
    )
    return 1 - rho, rho * moving[_ENTRIES] / variance - fixed[_ENTRIES] / scale, hessian / variance


def _information(table: Array) -> tuple[float, Array, Array]:
    """The Hessian drops second derivatives of the histogram, as Thévenaz and Unser do."""
    joint, slopes = table[..., 12], table[..., :12]
    ratios = log_ratios(joint)

    def fisher(p: Array, dp: Array) -> Array:
        return (dp / (p[:, None] + 1e-14)).T @ dp

    hessian = fisher(joint.ravel(), slopes.reshape(-1, 12)) - fisher(joint.sum(1), slopes.sum(1))
    return -float((joint * ratios).sum()), -np.tensordot(ratios, slopes), hessian


FORMULAS = {
    "ssd": _squared_difference,
    "ncc": _correlation,
    "ngf": _gradient_fields,
    "mi": _information,
}
