"""Periodic fields and their Fourier coefficients, which are real numbers, on pencils.

Coefficients are scaled so that ∫ f² = Σ c², whatever the grid: moving between grids only drops
or adds some. Component a of a vector field uses the turned basis along axis a (see
`kernels.fourier`), or its like in `library_fft`, which makes the divergence Σ kₐ cₐ and the
gradient −kₐ c. Nyquist modes are not kept: no derivative is symmetric on them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from claire_py.fields.fft import PencilFft
from claire_py.fields.halo import Halo
from claire_py.fields.layout import Layout
from claire_py.fields.library_fft import LibraryFft
from claire_py.fields.slab_fft import SlabFft
from claire_py.geometry import Array, Grid, Shape, geometric_mean
from claire_py.kernels import threads, vectors
from claire_py.kernels.arrays import contiguous, stacked
from claire_py.kernels.backend import CPU, Backend
from claire_py.kernels.points import map_points
from claire_py.runtime.world import World


@dataclass(frozen=True, eq=False)
class Space:
    """spacing: the size of a voxel along each axis, in the solver's unit of length.

    fft: "builtin" or "mpi4py-fft". Spaces that differ in it cannot share coefficients.
    """

    grid: Grid
    world: World
    spacing: Array
    dtype: np.dtype
    backend: Backend = CPU
    fft: str = "builtin"

    @cached_property
    def layout(self) -> Layout:
        return Layout.pencils(self.world, self.grid.shape)

    @cached_property
    def halo(self) -> Halo:
        return Halo(self.layout, periodic=True)

    @cached_property
    def transform(self) -> PencilFft | SlabFft | LibraryFft:
        if self.backend is not CPU:
            return SlabFft(self.layout, self.grid.axes)
        kind = PencilFft if self.fft == "builtin" else LibraryFft
        return kind(self.layout, self.grid.axes, self.dtype)

    @property
    def modes(self) -> Layout:
        return self.transform.modes

    @property
    def cell(self) -> float:
        return float(self.spacing[self.grid.axes].prod())

    @property
    def voxel(self) -> float:
        """The side of a cube as large as a cell."""
        return geometric_mean(self.spacing[self.grid.axes])

    @cached_property
    def waves(self) -> list[Array]:
        """The wave numbers of this rank's coefficients, along each axis."""
        periods = self.spacing * self.grid.shape
        return [
            (numbers * 2 * np.pi / period).astype(self.dtype)
            for numbers, period in zip(self.transform.numbers, periods, strict=True)
        ]

    def resized(self, shape: Shape) -> "Space":
        spacing = self.spacing * self.grid.shape / shape
        return replace(self, grid=self.grid.resized(shape), spacing=spacing)

    def zeros(self) -> Array:
        return self.backend.zeros((3, *self.modes.local_shape), self.dtype)

    def field(self, components: int) -> Array:
        return self.backend.empty((components, *self.layout.local_shape), self.dtype)

    def padded(self, components: int) -> Array:
        """Return room for a field with ghost layers."""
        return self.halo.empty(components, self.dtype, self.backend)

    def dot(self, x: Array, y: Array) -> float:
        return self.world.sum(float(vectors.dot(x, y)))

    def later_dot(self, x: Array, y: Array) -> Callable[[], float]:
        """Begin a `dot`, and return what ends it. A GPU has often delivered it by then."""
        part = vectors.dot(x, y)
        return cache(lambda: self.world.sum(float(part)))

    def dot_into(self, x: Array, y: Array, out: Array) -> None:
        """Write it to an array of one float64. On one GPU, nothing waits for that."""
        if self.world.size == 1:
            vectors.dot_into(x, y, out)
        else:
            threads.copy(self.dot(x, y), out)

    def norm(self, x: Array) -> float:
        return math.sqrt(self.dot(x, x))

    def adopt(self, coefficients: Array, source: "Space") -> Array:
        """Restrict or prolong coefficients of another space over the same period."""
        return self.transform.adopt(coefficients, source.modes, source.layout)

    def analyse(self, image: Array) -> Array:
        out = self.backend.empty((1, *self.modes.local_shape), self.dtype)
        self.transform.components(contiguous(image)[None], out, False, -1, [math.sqrt(self.cell)])
        return out[0]

    def synthesise(self, coefficients: Array) -> Array:
        out = self.field(1)
        self.transform.components(coefficients[None], out, True, -1, [self.cell**-0.5])
        return out[0]

    def _transform_vectors(
        self, source: Array, out: Array, inverse: bool, scales: Array, spend: bool = False
    ) -> Array:
        if first := self.grid.axes[0]:
            threads.copy(0, out[0])
        self.transform.components(
            source[first:], out[first:], inverse, first, scales[first:].tolist(), spend
        )
        return out

    def velocity(self, coefficients: Array, out: Array | None = None) -> Array:
        """Return the vector field in voxels."""
        out = self.field(3) if out is None else out
        return self._transform_vectors(coefficients, out, True, self.cell**-0.5 / self.spacing)

    def padded_velocity(self, coefficients: Array) -> Array:
        """As `velocity`, with ghost layers."""
        if self.backend is not CPU:  # cuFFT writes whole arrays.
            return self.halo.pad(self.velocity(coefficients))
        self.velocity(coefficients, self.halo.inner(padded := self.padded(3)))
        return self.halo.fill(padded)

    def _analyse_vectors(
        self, field: Array, scales: Array, out: Array | None, spend: bool
    ) -> Array:
        if out is None:
            out = self.backend.empty((3, *self.modes.local_shape), self.dtype)
        return self._transform_vectors(field, out, False, math.sqrt(self.cell) * scales, spend)

    def from_velocity(self, field: Array) -> Array:
        """Undo `velocity`."""
        return self._analyse_vectors(field, self.spacing, None, spend=False)

    def from_force(self, field: Array, out: Array | None = None) -> Array:
        """The adjoint of `velocity`, for a force density per voxel of displacement.

        The field is overwritten.
        """
        return self._analyse_vectors(field, 1 / self.spacing, out, spend=True)

    def part_along(self, coefficients: Array, direction: Array) -> Array:
        """Return a vector field's orthogonal projection on a direction of the world."""
        voxels = self.grid.to_index[:3, :3] @ direction
        shares = voxels * self.spacing**2 / ((voxels * self.spacing) ** 2).sum()
        field = self.velocity(coefficients)
        return self.from_velocity(
            map_points(np.outer(voxels, shares), field, np.zeros((4, 4)), field)
        )

    def gradient(self, image: Array) -> Array:
        """Return the derivatives per voxel."""
        coefficients = self.analyse(image)
        scales = (self.spacing**2).astype(self.dtype)
        factors = (-k * s for k, s in zip(np.ix_(*self.waves), scales, strict=True))
        return self.velocity(stacked([self.backend.put(k) * coefficients for k in factors]))

    def divergence(self, coefficients: Array) -> Array:
        k0, k1, k2 = map(self.backend.put, np.ix_(*self.waves))
        return self.synthesise(k0 * coefficients[0] + k1 * coefficients[1] + k2 * coefficients[2])

    def smooth(self, image: Array, sigma: Array | float) -> Array:
        """Convolve with a Gaussian whose standard deviation is `sigma` voxels."""
        coefficients = self.analyse(image)
        for k, width in zip(np.ix_(*self.waves), sigma * self.spacing, strict=True):
            coefficients *= self.backend.put(np.exp(-0.5 * (k * float(width)) ** 2))
        return self.synthesise(coefficients)
