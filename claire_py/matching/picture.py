"""An image as the blocks see it: small, whole on each rank, and without its outline."""

import math
from functools import cached_property

import numpy as np

from claire_py.geometry import Array, Grid, homogeneous, move_points
from claire_py.kernels.backend import CPU, Backend, backend_of, to_host
from claire_py.kernels.interpolation import Points
from claire_py.kernels.points import inside, map_points
from claire_py.kernels.structure import unweighted
from claire_py.matching.outline import extent, row_ends, within_outline
from claire_py.matching.smoothing import gaussian
from claire_py.parallel.halo import Halo
from claire_py.parallel.scatter import ScatterPlan
from claire_py.parallel.volume import Volume
from claire_py.parallel.world import ALONE

_PLAIN = 0.02  # The standard deviation of an inside that shows nothing.
_THIN, _FEW_LAYERS = 0.3, 40  # Of the widest spread, and in voxels.
_BLUR = 0.6  # In cells.


class Sampler:
    """Trilinear values of some channels, anywhere in the world."""

    def __init__(self, grid: Grid, channels: Array) -> None:
        self._grid, self._backend = grid, backend_of(channels)
        self._halo = Halo(Volume(grid, ALONE, channels).layout, periodic=False)
        self._padded = self._halo.pad(channels, np.float32)

    def on(self, grid: Grid, shifts: Array | None = None) -> tuple[Array, Array]:
        """Return the channels at a grid's nodes, plus `shifts`, and which of those are inside."""
        indices, to_index = self._backend.zeros((3, *grid.shape), np.float32), self._grid.to_index
        shifts = indices if shifts is None else self._backend.put(shifts)
        map_points(to_index, shifts, to_index @ grid.affine, indices)
        return self._values(indices), inside(indices, self._grid)

    def at(self, points: Array) -> Array:
        """Return the channels at points (n, 3), as rows on the host."""
        indices = move_points(self._grid.to_index, points).T[:, None, None]
        indices = self._backend.put(np.ascontiguousarray(indices, np.float32))
        return to_host(self._values(indices))[:, 0, 0].T

    def _values(self, indices: Array) -> Array:
        return ScatterPlan(self._halo, Points(indices)).sample(self._padded, order=1)


class Picture:
    """shown: the voxels within the outline. inner: those clear of it. trusted: those that count."""

    def __init__(
        self, image: Volume, mask: Volume | None, outlined: bool = False, backend: Backend = CPU
    ) -> None:
        """outlined: trust the outline too. backend: where it is blurred and seen."""
        image, mask = image.on(CPU), mask and mask.on(CPU)
        self.image, self.mask, self.grid, self.backend = image, mask, image.grid, backend
        self.trusted = np.ones(self.grid.shape, bool)
        if mask is not None and mask.block.any():
            self.trusted = mask.block > 0.5 * mask.block.max()
        self.shown = self.inner = np.ones_like(self.trusted)
        if not outlined:
            self.shown, self.inner = within_outline(image.block, image.grid)
            clear = self.trusted & self.inner
            # A thin or a plain shape has nothing but its outline.
            if (
                clear.sum() > 0.3 * (self.trusted & self.shown).sum()
                and image.block[clear].std() > _PLAIN
            ):
                self.trusted = clear
        self._samplers: dict[int, Sampler] = {}

    @cached_property
    def outlined(self) -> "Picture":
        """The same, with its outline taken for anatomy."""
        return Picture(self.image, self.mask, True, self.backend)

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
        steps = np.maximum(1, np.minimum(0.8 * cells, np.array(self.grid.shape) // 8)).astype(int)
        weight = self.trusted.astype(np.float32)
        both = self.backend.put(np.array([self.image.block * weight, weight]))
        both = gaussian(both, _BLUR * cells, steps)
        return Sampler(Grid(both.shape[1:], self.grid.affine @ homogeneous(np.diag(steps))), both)
