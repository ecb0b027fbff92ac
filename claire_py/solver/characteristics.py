"""The semi-Lagrangian scheme (§2.3.1), for a stationary velocity in voxels per unit time.

A time step reads a field at the departure points of the characteristics that end at the nodes.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from claire_py.fields.scatter import ScatterPlan
from claire_py.fields.space import Space
from claire_py.geometry import Array
from claire_py.kernels import stencils, threads
from claire_py.kernels.arrays import contiguous, multiply
from claire_py.kernels.interpolation import Points
from claire_py.kernels.vectors import combine


@dataclass(frozen=True)
class Scheme:
    """steps: in unit time. tracing: the order of the characteristics.
    The other orders, 1 or 3, are of the interpolation of images, of the velocity, and of the
    increments in Hessian products, which only steer the descent.
    """

    steps: int = 4
    order: int = 3
    tracing: int = 2
    velocity_order: int = 3
    spectral_derivatives: bool = False
    increment_order: int = 3


class Flow:
    """One velocity's characteristics. `way` is +1 with the velocity, and −1 against it."""

    def __init__(self, space: Space, coefficients: Array, scheme: Scheme) -> None:
        self.space, self.scheme, self.dt = space, scheme, 1 / scheme.steps
        self._coefficients = coefficients
        self._plans: dict[int, ScatterPlan] = {}
        self._padded: Array | None = None
        self._growths: dict[int, Array] = {}

    def _at(self, offsets: Array, scale: float) -> ScatterPlan:
        return ScatterPlan(self.space.halo, Points(offsets, scale, self.space.layout.origin))

    def prepare(
        self,
        ways: list[int],
        conserving: list[int],
        use: Callable[[Array], None] | None = None,
        keep: bool = False,
    ) -> "Flow":
        """Trace the departure points, and find the growth of densities that go these ways.

        The velocity is the largest thing here, and is dropped again unless asked to `keep` it.
        use: is shown it meanwhile, with ghost layers.
        """
        ways = [way for way in {*ways, *conserving} if way not in self._plans]
        conserving = [way for way in conserving if way not in self._growths]
        if not (ways or conserving or use):
            return self
        halo, padded, velocity = self.space.halo, self._padded, None
        if padded is None:
            padded = halo.pad(velocity := self.space.velocity(self._coefficients))
        self._padded = padded if keep else None
        if use is not None:
            use(padded)
        for way in sorted(ways):
            if velocity is None:
                velocity = threads.copy(halo.inner(padded), self.space.field(3))
            self._plans[way] = self._trace(velocity, padded, -way * self.dt)
        del velocity
        if conserving:
            spread = self.divergence(padded)
            for way in conserving:
                growth = self._plans[way].sample(spread, order=self.scheme.velocity_order)
                self._growths[way] = stencils.grow(-way * self.dt / 2, spread, growth)
        return self

    def release(self) -> None:
        """Free all that `prepare` can make again."""
        self._plans, self._growths, self._padded = {}, {}, None

    def _trace(self, velocity: Array, padded: Array, dt: float) -> ScatterPlan:
        order = self.scheme.velocity_order
        if self.scheme.tracing == 2:
            slopes = self._at(velocity, dt).sample(padded, order=order)
            return self._at(combine(1, velocity, 1, slopes, slopes), dt / 2)
        slope, slopes = velocity, velocity.copy()
        for reach, weight in ((0.5, 2), (0.5, 2), (1, 1)):
            slope = self._at(slope, reach * dt).sample(padded, order=order)
            combine(1, slopes, weight, slope, slopes)
        return self._at(slopes, dt / 6)

    def divergence(self, padded: Array) -> Array:
        """Return the divergence of a vector field; both have ghost layers."""
        halo = self.space.halo
        if self.scheme.spectral_derivatives:
            coefficients = self.space.from_velocity(contiguous(halo.inner(padded)))
            return halo.pad(self.space.divergence(coefficients))
        out = self.space.padded(1)
        stencils.divergence(padded, self.space.layout.local_shape, out)
        return halo.fill(out)

    def differentiable(self, padded: Array) -> Array:
        """Return an image in the form from which the stencil kernels take its gradient."""
        if self.scheme.spectral_derivatives:
            return self.space.gradient(self.space.halo.inner(padded)[0])
        return padded

    def step(self, padded: Array, way: int, out: Array, increment: bool = False) -> Array:
        """Write the field at the departure points. Fill its ghost layers, not those of `out`."""
        order = min(self.scheme.order, self.scheme.increment_order if increment else 3)
        return self._plans[way].sample(padded, out, order=order, fill=True)

    def growth(self, way: int) -> Array:
        """Return the factor by which a conserved density grows in one step."""
        return self._growths[way]

    def path(self, padded: Array, way: int, steps: int, conserve: bool = False) -> Iterator[Array]:
        """Yield a field, with ghost layers, at the start and after each step."""
        self.prepare([way], [way] if conserve else [])
        yield padded
        for _ in range(steps):
            padded = self._plans[way].sample(padded, np.empty_like(padded), order=self.scheme.order)
            if conserve:
                multiply(self.space.halo.inner(padded), self.growth(way))
            yield self.space.halo.fill(padded)

    def carry(
        self, local: Array, way: int = 1, steps: int | None = None, conserve: bool = False
    ) -> Array:
        """Return a field after `steps`, by default after unit time."""
        halo, end = self.space.halo, local
        for padded in self.path(halo.pad(local), way, steps or self.scheme.steps, conserve):
            end = halo.inner(padded)
        return contiguous(end).reshape(local.shape)

    def displacement(self, way: int = 1) -> Array:
        """Return u, in voxels, such that carrying an image samples it at x + u(x)."""
        self.prepare([way], [])
        points = self._plans[way].points
        total = single = points.scale * points.values
        for _ in range(self.scheme.steps - 1):
            total = self.carry(total, way, 1) + single
        return total


class ZeroFlow(Flow):
    """The flow of no velocity, which has nothing to trace or interpolate."""

    def prepare(
        self,
        ways: list[int],
        conserving: list[int],
        use: Callable[[Array], None] | None = None,
        keep: bool = False,
    ) -> Flow:
        if use is not None:
            use(threads.copy(0, self.space.padded(3)))
        return self

    def step(self, padded: Array, way: int, out: Array, increment: bool = False) -> Array:
        return threads.copy(padded, out)

    def growth(self, way: int) -> Array:
        return self._ones

    @cached_property
    def _ones(self) -> Array:
        return threads.copy(1, self.space.field(1))

    def path(self, padded: Array, way: int, steps: int, conserve: bool = False) -> Iterator[Array]:
        return itertools.repeat(padded, steps + 1)
