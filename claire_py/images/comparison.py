"""One small image beside another that is seen through a map, and how well they match, and where."""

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
from claire_py.maps.mapping import jacobian, resample

_FAINT_EDGE = 0.01  # Of the intensities' range a voxel: a weaker gradient is noise.
_FAINT_CONTRAST = 0.03  # Of that range.
_NEIGHBOURHOOD, _WINDOW = 3.0, 1.4  # Voxels: of an edge's usual strength, and of a correlation.
_CLEAR = 0.9  # Of a voxel's surroundings, which must count for it to count.
_LEAST_DET = 0.01
_SLIGHT_MOVE, _PRESUMED = 0.01, 0.3  # So slight a move can do no harm, and is presumed borne out.


def smoothed(array: Array, grid: Grid, voxels: float, steps: Array | int = 1) -> Array:
    """voxels: the Gaussian's width, in the grid's shortest side of a voxel."""
    return gaussian(array, voxels * grid.finest_spacing / grid.spacing, steps)


def _dot(a: Array, b: Array) -> Array:
    products = a * b
    return sum(products[1:], products[0])


def normals(image: Array, grid: Grid) -> Array:
    """Return the gradient over its own and its neighbours' strength, so that all edges count."""
    scales = grid.finest_spacing / grid.spacing
    slopes = stacked(
        [
            filter_along(image, a - 3, differences(grid.shape[a])) * float(scales[a])
            for a in grid.axes
        ]
    )
    squares = _dot(slopes, slopes)
    return slopes / np.sqrt(squares + smoothed(squares, grid, _NEIGHBOURHOOD) + _FAINT_EDGE**2)


def parallelism(a: Array, b: Array) -> Array:
    """Return, for two images' normals, 0 on average if they cross at random. Signs don't count."""
    return _dot(a, b) ** 2 - _dot(a, a) * _dot(b, b) / len(a)


def edge_correlation(a: Array, b: Array, weights: Array) -> float:
    both, first, second = (total(weights * parallelism(x, y)) for x, y in ((a, b), (a, a), (b, b)))
    return float(both / (np.sqrt(first * second) or 1))


class Comparison:
    """warp: takes the nodes of `here` into `there`. All are whole on this rank.

    seen: the other image on this one's grid. weights: 1 where both show something, and else 0.
    halved: the grid of the local figures.
    """

    def __init__(self, here: PreparedImage, there: PreparedImage, warp: Volume) -> None:
        self.grid, self.own, self._warp = here.grid, here.image.local, warp
        self.seen = resample(
            there.image, warp, 3, None if there.cut_off else there.background
        ).local
        self._steps = np.where(self.grid.spacing < 2 * self.grid.finest_spacing, 2, 1)
        self._steps[np.array(self.grid.shape) < 4] = 1
        shape = tuple((-(-np.array(self.grid.shape) // self._steps)).tolist())
        self.halved = Grid(shape, self.grid.affine @ homogeneous(np.diag(self._steps)))
        shares = np.ones_like(self.own) if here.mask is None else here.mask.local
        if there.mask is not None or there.cut_off:
            mask = there.mask or there.image.holding(np.ones_like(there.image.local))
            shares = shares * resample(mask, warp).local
        self.shares = shares
        self.weights = (gaussian(shares, 0.7) > _CLEAR).astype(np.float32)

    @cached_property
    def edges(self) -> Array:
        return normals(self.seen, self.grid)

    def local(self, array: Array, voxels: float = _WINDOW) -> Array:
        return smoothed(array, self.grid, voxels, self._steps)

    @cached_property
    def correlation(self) -> tuple[Array, Array]:
        """Return that within small windows, and how much structure each has, from 0 to 1."""
        a, b, w = self.own, self.seen, self.shares
        sums = self.local(stacked([w, w * a, w * b, w * a * a, w * b * b, w * a * b]))
        a, b, aa, bb, ab = sums[1:] / (sums[0] + 1e-6)
        first, second = (limited(x, 0) + _FAINT_CONTRAST**2 for x in (aa - a * a, bb - b * b))
        rho = (ab - a * b + _FAINT_CONTRAST**2) / np.sqrt(first * second)
        return rho, sums[0] * (1 - _FAINT_CONTRAST**2 / np.maximum(first, second))

    def log_volume(self, matrix: Array) -> Array:
        """Return log det J, without that of the map's linear part."""
        det = jacobian(self._warp).local / float(np.linalg.det(matrix))
        return self.local(np.log(limited(det, _LEAST_DET)))


class DetailGain(NamedTuple):
    """What a deformation does to the correlation of edges, among so many voxels.

    gained: with the other image. moved: lost between the image with and without the deformation.
    """

    voxels: float
    gained: float
    moved: float

    @classmethod
    def of(cls, before: Comparison, after: Comparison) -> "DetailGain":
        own, weights = normals(after.own, after.grid), before.weights * after.weights
        old, new = (edge_correlation(own, one.edges, weights) for one in (before, after))
        return cls(
            total(weights), new - old, 1 - edge_correlation(before.edges, after.edges, weights)
        )

    def joined(self, other: "DetailGain") -> "DetailGain":
        voxels = self.voxels + other.voxels
        means = (np.multiply(self, self.voxels) + np.multiply(other, other.voxels)) / (voxels or 1)
        return DetailGain(voxels, *means[1:].tolist())

    @property
    def share(self) -> float:
        """The images' own correlation if the deformation is right, and 0 or less if it is wrong."""
        return (self.gained + _PRESUMED * _SLIGHT_MOVE) / (self.moved + _SLIGHT_MOVE)
