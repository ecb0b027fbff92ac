"""What block matching compares: a small copy of an image, and channels that ignore its contrast."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from claire_py.fields.sampler import Sampler
from claire_py.fields.smoothing import gaussian
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Grid, homogeneous, move_points
from claire_py.images.outline import extent, row_ends, within_outline
from claire_py.kernels.backend import CPU, Backend
from claire_py.kernels.structure import channels_of, unweighted

_PLAIN = 0.02  # The standard deviation of an inside that shows nothing.
_THIN, _FEW_LAYERS = 0.3, 40  # Of the widest spread, and in voxels.
_BLUR = 0.6  # In cells.
_NEIGHBOURHOOD = 3.0  # In cells.
_LEAST_INSIDE = 0.3  # Of what is shown. A shape with less of it clear of the outline is thin.
_THINNING, _FEWEST_SAMPLES = 0.8, 8  # A blurred copy keeps samples so many cells apart.


class MatchingImage:
    """shown: the voxels within the outline. inner: those clear of it. trusted: those that count."""

    def __init__(
        self, image: Volume, mask: Volume | None, outlined: bool = False, backend: Backend = CPU
    ) -> None:
        """outlined: trust the outline too. backend: where it is blurred and seen."""
        image, mask = image.on(CPU), mask and mask.on(CPU)
        self.image, self.mask, self.grid, self.backend = image, mask, image.grid, backend
        self.trusted = np.ones(self.grid.shape, bool)
        if mask is not None and mask.local.any():
            self.trusted = mask.local > 0.5 * mask.local.max()
        self.shown = self.inner = np.ones_like(self.trusted)
        if not outlined:
            self.shown, self.inner = within_outline(image.local, image.grid)
            clear = self.trusted & self.inner
            # A thin or a plain shape has nothing but its outline.
            if (
                clear.sum() > _LEAST_INSIDE * (self.trusted & self.shown).sum()
                and image.local[clear].std() > _PLAIN
            ):
                self.trusted = clear
        self._samplers: dict[int, Sampler] = {}

    @cached_property
    def outlined(self) -> "MatchingImage":
        """The same, with its outline taken for anatomy."""
        return MatchingImage(self.image, self.mask, True, self.backend)

    @cached_property
    def volume(self) -> float:
        """Of the trusted part; of a plane, its area."""
        return float(self.trusted.sum() * self.grid.spacing[self.grid.axes].prod())

    @cached_property
    def box(self) -> Grid:
        """The part of the grid around what is trusted."""
        first, end = extent(self.trusted)
        return self.grid.window(first, end - first)

    @cached_property
    def hull(self) -> Array:
        """Points of the world that span what is trusted."""
        return row_ends(self.trusted, self.grid)

    @cached_property
    def spread(self) -> Array:
        """A few hundred points of the world, from all over what is trusted."""
        voxels = np.flatnonzero(self.trusted)
        chosen = voxels[np.random.default_rng(0).integers(len(voxels), size=400)]
        return move_points(
            self.grid.affine, np.transpose(np.unravel_index(chosen, self.grid.shape))
        )

    @cached_property
    def thin(self) -> Array | None:
        """The normal of a slab, across which too little is seen to tell any stretch."""
        variances, directions = np.linalg.eigh(np.cov(self.spread.T))
        if self.grid.planar or variances[0] > _THIN**2 * variances[2]:
            return None
        layers = np.ptp(self.spread @ directions[:, 0]) * np.linalg.norm(
            self.grid.to_index[:3, :3] @ directions[:, 0]
        )
        return directions[:, 0] if layers < _FEW_LAYERS else None

    def seen_on(
        self, lattice: Grid, cell: float, shifts: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the image, blurred to suit cells of this size, and where it is trusted."""
        octave = max(-2, round(4 * math.log2(cell / self.grid.finest_spacing)))
        if octave not in self._samplers:
            self._samplers[octave] = self._blurred(2 ** (octave / 4) * self.grid.finest_spacing)
        return unweighted(*self._samplers[octave].on(lattice, shifts))

    def _blurred(self, cell: float) -> Sampler:
        """What is not trusted has no weight in the blur, so it leaves no edge behind."""
        cells = cell / self.grid.spacing
        steps = np.maximum(
            1, np.minimum(_THINNING * cells, np.array(self.grid.shape) // _FEWEST_SAMPLES)
        ).astype(int)
        weight = self.trusted.astype(np.float32)
        both = self.backend.put(np.array([self.image.local * weight, weight]))
        both = gaussian(both, _BLUR * cells, steps)
        return Sampler(Grid(both.shape[1:], self.grid.affine @ homogeneous(np.diag(steps))), both)


class Structure(NamedTuple):
    """Channels on a lattice, which are 0 where the image is not trusted.

    edges: the traceless part of n nᵀ less its local mean, where n is the gradient over its local
    strength. It gives the direction of an edge, and not its sign.
    shade: the image less its local mean, over its local contrast.
    """

    edges: Array
    shade: Array
    trusted: Array


def describe(image: Array, trusted: Array, steps: Array, axes: list[int]) -> Structure:
    """steps: the sides of a cell. axes: those along which cells are compared."""
    steps = steps / steps[axes].min()
    sigmas = [_NEIGHBOURHOOD / steps[axis] if axis in axes else 0 for axis in range(3)]
    return Structure(*channels_of(image, trusted, steps, axes, lambda x: gaussian(x, sigmas)))
