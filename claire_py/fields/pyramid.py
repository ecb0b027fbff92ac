"""Least-squares spline pyramids. Levels small enough to be of use are whole on every rank."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from claire_py.fields.filters import convolution, resampling, spline_halving, spline_prefilter
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Grid, geometric_mean, homogeneous
from claire_py.kernels import arrays, vectors
from claire_py.kernels.backend import CPU, to_host

LARGEST_LEVEL = 1 << 21
_MOST_NOISE = 0.2
_SHORTEST_SIDE = 6
_SMALLEST_LEVEL = {2: 600, 3: 1500}


@dataclass(frozen=True, eq=False)
class PyramidLevel:
    image: Volume
    mask: Volume | None

    @property
    def grid(self) -> Grid:
        return self.image.grid

    @property
    def voxel(self) -> float:
        """The side of a cube as large as a voxel."""
        return geometric_mean(self.grid.spacing[self.grid.axes])

    @cached_property
    def weight(self) -> float:
        """How many voxels count."""
        return self.grid.size if self.mask is None else float(self.mask.local.sum())

    @property
    def deviation(self) -> float:
        """The standard deviation of the image."""
        local = arrays.contiguous(self.image.local)
        squares, mean = vectors.dot(local, local), arrays.total(local) / local.size
        return max(0.0, float(squares) / local.size - mean**2) ** 0.5

    def on_host(self) -> "PyramidLevel":
        if self.image.backend is CPU:
            return self
        return PyramidLevel(self.image.on(CPU), self.mask and self.mask.on(CPU))

    @cached_property
    def noise(self) -> float:
        """The standard deviation of the noise, from second differences outside flat background."""
        planes = to_host(self.image.local[:: 1 + len(self.image.local) // 16])
        rough = np.abs(np.diff(planes, 2, axis=2))
        rough = rough[rough > 1e-5]
        return float(np.median(rough)) / (0.6745 * 6**0.5) if len(rough) else 0.0

    @cached_property
    def smoothed(self) -> "PyramidLevel":
        """Interpolation averages noise between voxels but not at them, which biases a measure."""
        taps = [resampling(n, np.arange(n), 0.8) for n in self.grid.shape]
        return PyramidLevel(self.image.filtered(taps), self.mask)

    @cached_property
    def spline(self) -> Array:
        return self.image.filtered([spline_prefilter(n) for n in self.grid.shape]).local

    def halved(self) -> "PyramidLevel | None":
        """Halve the axes with the shortest voxels, so that levels become isotropic."""
        shape, spacing = np.array(self.grid.shape), self.grid.spacing
        long_enough = shape >= 2 * _SHORTEST_SIDE
        if not long_enough.any():
            return None
        chosen = long_enough & (spacing < 1.5 * spacing[long_enough].min())
        steps = np.where(chosen, 2, 1)
        grid = Grid(
            tuple((-(-shape // steps)).tolist()), self.grid.affine @ homogeneous(np.diag(steps))
        )
        sides = list(zip(self.grid.shape, chosen, strict=True))
        tent = [
            convolution(n, np.array([0.25, 0.5, 0.25]), "mirror", 2) if c else None
            for n, c in sides
        ]
        image = self.image.filtered([spline_halving(n) if c else None for n, c in sides], grid)
        return PyramidLevel(image, self.mask and self.mask.filtered(tent, grid))

    def replicated(self) -> "PyramidLevel":
        return PyramidLevel(self.image.replicated(), self.mask and self.mask.replicated())


def pyramid(
    image: Volume, mask: Volume | None, like: PyramidLevel | None = None
) -> list[PyramidLevel]:
    """Return the levels from the finest to the coarsest.

    like: a level to be matched; the finest may be up to four times larger to be as fine as it.
    """
    level = PyramidLevel(image, mask)

    def largest() -> int:
        return LARGEST_LEVEL * (4 if like is not None and level.voxel > 0.7 * like.voxel else 1)

    while level.grid.size > largest() and (coarser := level.halved()):
        level = coarser
    levels = [level.replicated()]
    while (coarser := levels[-1].halved()) and coarser.grid.size >= _SMALLEST_LEVEL[
        len(image.grid.axes)
    ]:
        levels.append(coarser)
    noisy = levels[0].noise >= _MOST_NOISE * levels[0].deviation
    return [levels[0].smoothed if noisy else levels[0], *levels[1:]]


def nearest_level(levels: list[PyramidLevel], voxel: float) -> PyramidLevel:
    return min(levels, key=lambda level: abs(np.log(1.1 * level.voxel / voxel)))
