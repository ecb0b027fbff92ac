"""The transport equations of §2.2, for one image.

    state (2b)                  ∂m/∂t + ∇m · v = 0
    adjoint (4a)                −∂λ/∂t − ∇ · (λ v) = 0
    incremental state (8a)      ∂m̃/∂t + ∇m̃ · v + ∇m · ṽ = 0
    incremental adjoint (9a)    −∂λ̃/∂t − ∇ · (λ̃ v + λ ṽ) = 0, without λ ṽ for Gauss-Newton

Source terms join a field before it is interpolated, by the trapezoidal rule, so every equation
costs one interpolation for each time step.
"""

import numpy as np

from claire_py.geometry import Array
from claire_py.kernels import stencils
from claire_py.runtime.events import TRANSPORT, event
from claire_py.solver.characteristics import Flow


class TransportEquations:
    """Solves the state equation at once, and keeps its path for the others."""

    @event(TRANSPORT)
    def __init__(self, flow: Flow, padded: Array, way: int, steps: int) -> None:
        self.flow, self.way, self.halo = flow, way, flow.space.halo
        self._states = list(flow.path(padded, way, steps))
        self._weights = way * flow.dt * np.array([0.5, *[1.0] * (steps - 1), 0.5])
        self._slopes: list[Array] = []
        self._adjoints: list[Array] = []
        self._increments: list[Array] = []

    @property
    def end(self) -> Array:
        return self.halo.inner(self._states[-1])[0]

    @property
    def slopes(self) -> list[Array]:
        self._slopes = self._slopes or [self.flow.differentiable(m) for m in self._states]
        return self._slopes

    @event(TRANSPORT)
    def incremental_state(self, direction: Array, work: list[Array], keep: bool = False) -> None:
        """Solve (8) for the direction ṽ: leave the end's change in `work[0]`.

        work: two padded fields, which trade places. keep: the path, for `add_second_order`.
        """
        self._increments = []
        for j, (weight, slope) in enumerate(zip(self._weights, self.slopes, strict=True)):
            if j:
                self.flow.step(work[0], self.way, work[1], increment=True)
                work.reverse()
            stencils.advect(-weight, direction, slope, work[0], add=j > 0)
            if keep and j:
                # Half of this step's source term belongs to the next step.
                increment = work[0].copy()
                stencils.advect(weight - self._weights[-1], direction, slope, increment, add=True)
                self._increments.append(self.halo.fill(increment))

    @event(TRANSPORT)
    def adjoint(
        self,
        work: list[Array],
        force: Array,
        add: bool,
        increment: bool = False,
        keep: bool = False,
        factors: Array | None = None,
    ) -> None:
        """Solve (4) from the final condition in `work[0]`, and sum the body force ∫ λ ∇m dt.

        increment: solve the Gauss-Newton form of (9), which is the same equation.
        factors: by which the final condition is yet to be multiplied.
        """
        last, adjoints = len(self._states) - 1, list[Array]()
        for j in range(last, -1, -1):
            if j < last:
                self.flow.step(work[0], -self.way, work[1], increment)
                work.reverse()
            growth = self.flow.growth(-self.way) if j < last else factors
            stencils.body_force(
                -self._weights[j],
                work[0],
                self.slopes[j],
                force,
                add=add or j < last,
                growth=growth,
            )
            if keep:
                adjoints.insert(0, self.halo.fill(work[0].copy()))
        self._adjoints = adjoints or self._adjoints

    @event(TRANSPORT)
    def add_local_product(
        self, direction: Array, curvature: Array | float, work: Array, force: Array, add: bool
    ) -> None:
        """Solve (8) and (9) as if v were 0, which needs no interpolation."""
        time, slope = float(self._weights.sum()), self.slopes[-1]
        stencils.advect(time, direction, slope, work, add=False)
        if isinstance(curvature, float):
            stencils.body_force(time * curvature, work, slope, force, add=add)
        else:
            stencils.body_force(time, work, slope, force, add=add, growth=curvature[None])

    @event(TRANSPORT)
    def add_second_order(self, direction: Array, force: Array) -> None:
        """Add the terms of (7) and (9) that Gauss-Newton drops: those with the adjoint λ."""
        flow, halo, last = self.flow, self.halo, len(self._states) - 1
        carried = np.zeros_like(self._states[0])
        for j in range(last, -1, -1):
            adjoint = self._adjoints[j]
            source = (
                self.way * flow.dt / 2 * flow.divergence(halo.pad(halo.inner(adjoint) * direction))
            )
            if j < last:
                carried = flow.step(carried, -self.way, np.zeros_like(carried))
                halo.inner(carried)[...] *= flow.growth(-self.way)
                carried += source
            stencils.body_force(-self._weights[j], carried, self.slopes[j], force, add=True)
            carried += source
            if j:
                increment = flow.differentiable(self._increments[j - 1])
                stencils.body_force(-self._weights[j], adjoint, increment, force, add=True)

    def add_tensor(self, scales: Array, curvature: Array | float, out: Array, add: bool) -> None:
        """Sum the tensor of a product without transport, for the image half-way through time."""
        time, slope = abs(self._weights.sum()), self.slopes[self.flow.scheme.steps // 2]
        if isinstance(curvature, float):
            stencils.outer_gradient(
                tuple(scales * time * curvature**0.5), None, slope, out, add=add
            )
        else:
            stencils.outer_gradient(tuple(scales * time), curvature, slope, out, add=add)

    def steepness(self) -> Array:
        """Return the squared gradient of the end, in the solver's unit of length."""
        space = self.flow.space
        weights = tuple(float(h) ** -2 for h in space.spacing)
        return stencils.squared_gradient(self.slopes[-1], space.layout.local_shape, weights)
