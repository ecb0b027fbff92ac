"""One small image beside another that is seen through a map: how well they match, and where.

All arrays are whole on this rank, and may be on a GPU.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from claire_py.fields.filters import differences
from claire_py.fields.smoothing import gaussian
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Grid, homogeneous
from claire_py.images.prepared import PreparedImage
from claire_py.kernels.arrays import limited, stacked, total
from claire_py.kernels.filters import filter_along
from claire_py.maps.mapping import before_its_matrix, jacobian, resample

_FAINT_EDGE, _FAINT_CONTRAST = 0.01, 0.03  # Of the intensities' range. Anything weaker is noise.
_NEIGHBOURHOOD, _WINDOW = 3.0, 1.4  # Voxels: of an edge's usual strength, and of a correlation.
_CLEAR = 0.9  # Of a voxel and its neighbours, which must be shown for its gradient to count.
_LEAST_DET = 0.01
_SLIGHT_MOVE, _PRESUMED = 0.01, 0.3  # So slight a move can do no harm, and is presumed right.


def smoothed(array: Array, grid: Grid, voxels: float, steps: Array | int = 1) -> Array:
    """voxels: the Gaussian's width, in the shortest side of one."""
    return gaussian(array, voxels * grid.finest_spacing / grid.spacing, steps)


def _slopes(field: Array, grid: Grid) -> list[Array]:
    """Return the derivatives along each axis, for the shortest side of a voxel."""
    scales = (grid.finest_spacing / grid.spacing).tolist()
    return [filter_along(field, a - 3, differences(grid.shape[a])) * scales[a] for a in grid.axes]


def _dot(a: Array, b: Array) -> Array:
    first, *others = a * b
    return sum(others, first)


def _normals(image: Array, grid: Grid) -> Array:
    """Return the gradient over its own and its neighbours' strength, so that all edges count."""
    slopes = stacked(_slopes(image, grid))
    squares = _dot(slopes, slopes)
    return slopes / np.sqrt(squares + smoothed(squares, grid, _NEIGHBOURHOOD) + _FAINT_EDGE**2)


class Comparison:
    """warp: takes the nodes of `here` into `there`. matrix: its linear part.

    seen: the other image on this one's grid. shares: how far both show each voxel, from 0 to 1.
    halved: the grid of all figures that are taken in windows.
    """

    def __init__(
        self, here: PreparedImage, there: PreparedImage, warp: Volume, matrix: Array
    ) -> None:
        self.grid, self.own, self._warp, self._matrix = here.grid, here.image.local, warp, matrix
        self.seen = resample(
            there.image, warp, 3, None if there.cut_off else there.background
        ).local
        self.shares = np.ones_like(self.own) if here.mask is None else here.mask.local
        if there.mask is not None or there.cut_off:
            mask = there.mask or there.image.holding(np.ones_like(there.image.local))
            self.shares = self.shares * resample(mask, warp).local
        shape, sides = np.array(self.grid.shape), self.grid.spacing / self.grid.finest_spacing
        self._steps = np.where((sides < 2) & (shape >= 4), 2, 1)
        affine = self.grid.affine @ homogeneous(np.diag(self._steps))
        self.halved = Grid(tuple((-(-shape // self._steps)).tolist()), affine)

    def _windowed(self, array: Array) -> Array:
        return smoothed(array, self.grid, _WINDOW, self._steps)

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        a, b, w = self.own, self.seen, self.shares
        sums = self._windowed(stacked([w, w * a, w * b, w * a * a, w * b * b, w * a * b]))
        return sums[0], sums[1:] / (sums[0] + 1e-6)

    @property
    def shown(self) -> Array:
        """How much of each window both images show."""
        return self._moments[0]

    @property
    def means(self) -> Array:
        """Of both images, in each window."""
        return self._moments[1][:2]

    @cached_property
    def _spreads(self) -> tuple[Array, Array, Array]:
        """The variances and the covariance. Noise joins all three, so that flat regions agree."""
        (a, b, aa, bb, ab), noise = self._moments[1], _FAINT_CONTRAST**2
        return limited(aa - a * a, 0) + noise, limited(bb - b * b, 0) + noise, ab - a * b + noise

    @cached_property
    def correlation(self) -> Array:
        first, second, both = self._spreads
        return both / np.sqrt(first * second)

    @cached_property
    def structure(self) -> Array:
        """How much there is to compare in each window, from 0 to 1."""
        return self.shown * (1 - _FAINT_CONTRAST**2 / np.maximum(*self._spreads[:2]))

    def usual(self, figures: Array) -> float:
        """Return the mean over the windows that have something to compare."""
        return total(figures * self.structure) / (total(self.structure) + 1e-9)

    def nearby(self, figures: Array, windows: float, otherwise: Array | float = 0.0) -> Array:
        """Return such a mean around each window. Where all is flat, `otherwise` takes over."""
        summed, weight = gaussian(stacked([figures * self.structure, self.structure]), windows)
        return (summed + 0.1 * otherwise) / (weight + 0.1)

    @cached_property
    def log_volume(self) -> Array:
        """log det J of the deformation alone, in each window."""
        det = jacobian(self._warp, self._matrix).local / float(np.linalg.det(self._matrix))
        return self._windowed(np.log(limited(det, _LEAST_DET)))

    def _steps_beyond_matrix(self) -> Array:
        return before_its_matrix(self._warp, self._matrix).local

    def _strain_of(self, steps: Array) -> Array:
        grid = self.grid
        first, *others = (_dot(slope, slope) for slope in _slopes(steps, grid))
        return self._windowed(np.sqrt(sum(others, first) / len(grid.axes))) / grid.finest_spacing

    @cached_property
    def strain(self) -> Array:
        """The deformation's gradient in each window: 0.1 if all lengths change by a tenth."""
        return self._strain_of(self._steps_beyond_matrix())

    @property
    def roughness(self) -> Array:
        """The part of the strain that lies within a window, and is too fine for any block."""
        broad = smoothed(self._steps_beyond_matrix(), self.grid, _WINDOW)
        return self.strain - self._strain_of(broad)


class DetailGain(NamedTuple):
    """What a deformation does to the correlation of edges' directions, among so many voxels.

    gained: with the other image. moved: lost between the image with and without the deformation.
    """

    voxels: float
    gained: float
    moved: float

    @classmethod
    def of(cls, before: Comparison, after: Comparison) -> "DetailGain":
        weights = (gaussian(before.shares * after.shares, 0.7) > _CLEAR).astype(np.float32)
        normals = [_normals(image, after.grid) for image in (after.own, before.seen, after.seen)]
        squares = [_dot(one, one) for one in normals]

        def parallel(i: int, j: int) -> float:
            """It is 0 if the edges cross at random, and their signs don't count."""
            cosines = squares[i] if i == j else _dot(normals[i], normals[j])
            return total(weights * (cosines * cosines - squares[i] * squares[j] / len(normals[0])))

        sizes = np.sqrt([max(parallel(i, i), 1e-30) for i in range(3)])
        old, new, kept = (
            float(parallel(i, j) / (sizes[i] * sizes[j])) for i, j in ((0, 1), (0, 2), (1, 2))
        )
        return cls(total(weights), new - old, 1 - kept)

    def joined(self, other: "DetailGain") -> "DetailGain":
        voxels = self.voxels + other.voxels
        means = (np.multiply(self, self.voxels) + np.multiply(other, other.voxels)) / (voxels or 1)
        return DetailGain(voxels, *means[1:].tolist())

    @property
    def share(self) -> float:
        """The images' own correlation if the deformation is right, and 0 or less if it is wrong."""
        return (self.gained + _PRESUMED * _SLIGHT_MOVE) / (self.moved + _SLIGHT_MOVE)
