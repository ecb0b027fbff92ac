"""The optimal-control problem: the velocity that carries one image to the other at least cost."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from claire_py.diffeo.landmarks import Landmarks, Springs
from claire_py.diffeo.yielding import Earlier, Yielding
from claire_py.distances.dense import Derivatives, Distance
from claire_py.geometry import Array
from claire_py.kernels import stencils, threads
from claire_py.kernels.arrays import multiply, total
from claire_py.spectral.regularisation import Regulariser
from claire_py.spectral.space import Space
from claire_py.transport.flow import Flow, Scheme, Standstill
from claire_py.transport.linearised import Transported


class Channel(NamedTuple):
    """One component of the two images, each with ghost layers."""

    fixed: Array
    moving: Array
    distance: Distance
    weight: float = 1.0


@dataclass
class Work:
    """How often each kind of solve has run."""

    objectives: int = 0
    gradients: int = 0
    products: int = 0
    coarse_products: int = 0


class Problem:
    """J(v) = D(moving carried by v, fixed) + ½ ⟨A v, v⟩, over the Fourier coefficients of v.

    If `symmetric`, each image goes half of the way, so swapping them only negates v.
    `gradient` and `hessian` refer to the point that `objective` saw last.
    earlier: the velocities that v is composed with, if the regulariser yields. They soften it,
    and A sees their sum with v, so that it is the whole map whose change of volume counts.
    landmarks: add their springs to D. along: v is confined to this direction of the world.
    """

    def __init__(
        self,
        space: Space,
        channels: Sequence[Channel],
        regulariser: Regulariser,
        scheme: Scheme,
        *,
        symmetric: bool = False,
        full_newton: bool = False,
        earlier: Earlier | None = None,
        landmarks: Landmarks | None = None,
        along: Array | None = None,
    ) -> None:
        self.space, self.channels, self.along = space, channels, along
        self.springs = None if landmarks is None else Springs(space, landmarks)
        self.regulariser, self.scheme = regulariser, scheme
        self.symmetric, self.full_newton = symmetric, full_newton
        self.earlier, self.work = earlier, Work()
        self.mismatch = self.penalty = 0.0
        self.release()

    def release(self) -> None:
        """Free the state of the last point."""
        self._branches: list[Transported] = []
        self.ends: list[tuple[Array, Array]] = []
        self._curvatures: list[Array | float] = []
        self._buffers: list[Array] = []
        self._yielding: Yielding | None = None

    @property
    def spectral_part(self) -> Regulariser:
        """The regulariser, or the operator that is nearest to it at the last point."""
        return self.regulariser if self._yielding is None else self._yielding.uniform

    @property
    def _local(self) -> bool:
        """Later velocities are small, so their products need not follow the flow."""
        return self.earlier is not None and not self.full_newton

    @property
    def replayable(self) -> bool:
        """Whether a product is the same kernels each time, with nothing for the host to do."""
        plain = not (self.springs or self.full_newton or self.scheme.spectral_derivatives)
        return plain and self.space.world.size == 1

    def distance_at_rest(self) -> float:
        inner, springs = self.space.halo.inner, self.springs
        value = sum(w * d.value(inner(m)[0], inner(f)[0]) for f, m, d, w in self.channels)
        return value + (springs.energy(springs.misses(None)) if springs else 0.0)

    def confine(self, x: Array) -> Array:
        """Project coefficients, in place, on the velocities that go along the one direction."""
        if self.along is not None:
            threads.copy(self.space.part_along(x, self.along), x)
        return x

    def at_rest(self) -> tuple[float, float]:
        """Return the distance and the norm of the gradient at v = 0, where nothing is carried."""
        space, value = self.space, 0.0
        flow, force = Flow(space, np.empty(0), self.scheme), space.field(3)
        threads.copy(0, force)
        for fixed, moving, distance, weight in self.channels:
            ends = space.halo.inner(moving)[0], space.halo.inner(fixed)[0]
            value += weight * distance.value(*ends)
            shares = (-0.5, 0.5) if self.symmetric else (-1,)
            for share, image, found in zip(
                shares, (moving, fixed), self._derivatives(distance, ends), strict=False
            ):
                stencils.push(
                    weight * share,
                    found.gradient[None],
                    flow.differentiable(image),
                    force,
                    add=True,
                )
        if self.springs:
            value += self.springs.energy(misses := self.springs.misses(None))
            self.springs.add_force(misses, force)
        gradient = self.regulariser.project(space, space.from_force(force))
        return value, space.norm(self.confine(gradient))

    def _derivatives(self, distance: Distance, ends: tuple[Array, Array]) -> list[Derivatives]:
        if self.symmetric:
            return distance.both_derivatives(*ends)
        return [distance.derivatives(*ends)]

    def objective(self, x: Array) -> float:
        self.release()
        self.work.objectives += 1
        self.point, self.mismatch = x, 0.0
        stress = self.regulariser.apply(self.space, x, np.empty_like(x))
        own = self.space.later_dot(x, stress)
        cross = self.earlier and self.space.later_dot(self.earlier.total, stress)
        del stress
        # Only a solve's first point is ever at rest, and asking costs a GPU a wait.
        kind = Flow if self.work.objectives > 1 or own() or self.space.norm(x) else Standstill
        flow = kind(self.space, x, self.scheme).prepare(
            [1, -1] if self.symmetric else [1],
            [],
            self._weigh if self.regulariser.yields or self.springs else None,
            keep=True,
        )
        steps = self.scheme.steps // 2 if self.symmetric else self.scheme.steps
        for fixed, moving, distance, weight in self.channels:
            branches = [Transported(flow, moving, 1, steps)]
            branches += [Transported(flow, fixed, -1, steps)] if self.symmetric else []
            ends = (
                branches[0].end,
                branches[1].end if self.symmetric else self.space.halo.inner(fixed)[0],
            )
            self.mismatch += weight * distance.value(*ends)
            self._branches += branches
            self.ends.append(ends)
        self.penalty = own() / 2 + (cross() if cross else 0)
        self.penalty += self._yielding.value if self._yielding else 0
        return self.mismatch + self.penalty

    def _weigh(self, velocity: Array) -> None:
        """Add the terms that need the velocity itself, which has ghost layers."""
        if self.regulariser.yields:
            self._yielding = Yielding(self.space, self.regulariser, velocity, self.earlier)
        if self.springs:
            self._misses = self.springs.misses(self.space.halo.inner(velocity))
            self.mismatch += self.springs.energy(self._misses)

    def gradient(self, out: Array) -> Array:
        self.work.gradients += 1
        space, derivatives, yielding = self.space, [], self._yielding
        for ends, channel in zip(self.ends, self.channels, strict=True):
            sides = self._derivatives(channel.distance, ends)
            derivatives += [(channel.weight, *side) for side in sides]
        force = threads.zeros((3, *space.layout.local_shape), space.dtype, space.backend)
        self._branches[0].flow.prepare(
            [],
            [1, -1] if self.symmetric else [-1],
            None if yielding is None else lambda velocity: yielding.add_force(velocity, force),
        )
        if self.springs:
            self.springs.add_force(self._misses, force)
        self._buffers = [space.padded(1), space.padded(1)]
        self._curvatures = []
        for number, branch in enumerate(self._branches):
            weight, sensitivity, curvature = derivatives[number]
            threads.copy(
                sensitivity if weight == 1 else weight * sensitivity,
                space.halo.inner(self._buffers[0]),
            )
            branch.pull_back(self._buffers, force, add=True, keep=self.full_newton)
            # Twice each image's own term bounds the coupled one, whatever their contrasts.
            factor = weight * (2 if self.symmetric else 1)
            self._curvatures.append(
                curvature * factor if isinstance(curvature, float) else multiply(curvature, factor)
            )
        if self._local:
            self._branches[0].flow.release()
            del self._buffers[1:]
        self._with_penalty(force, self.point, out)
        if self.earlier is not None:
            self.regulariser.apply(space, self.earlier.total, out, add=True)
        return self.confine(out)

    def hessian(self, direction: Array, out: Array) -> Array:
        self.work.products += 1
        space = self.space
        velocity, force = space.velocity(direction), space.field(3)
        for number, (branch, curvature) in enumerate(
            zip(self._branches, self._curvatures, strict=True)
        ):
            if self._local:
                branch.add_local_product(velocity, curvature, self._buffers[0], force, number > 0)
                continue
            branch.vary(velocity, self._buffers, keep=self.full_newton)
            if not isinstance(curvature, float) or curvature != 1:
                multiply(space.halo.inner(self._buffers[0]), curvature)
            branch.pull_back(self._buffers, force, add=number > 0, increment=True)
            if self.full_newton:
                branch.add_second_order(velocity, force)
        if self._yielding is not None:
            self._yielding.add_force(space.halo.pad(velocity), force)
        if self.springs:
            self.springs.add_product(velocity, force)
        del velocity
        return self.confine(self._with_penalty(force, direction, out))

    def _with_penalty(self, force: Array, x: Array, out: Array) -> Array:
        self.regulariser.project(self.space, self.space.from_force(force, out))
        return self.regulariser.apply(self.space, x, out, add=True)

    def mean_data_term(self) -> float:
        """Return the mean diagonal of the data's part of the Gauss-Newton Hessian."""
        mine = 0.0
        for branch, curvature in zip(self._branches, self._curvatures, strict=True):
            mine += total(multiply(branch.steepness(), curvature)) / (4 if self.symmetric else 1)
        return self.space.world.sum(mine) / self.space.grid.size / len(self.space.grid.axes)
