"""The optimal-control problem (2): the velocity that best carries one image to the other."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from claire_py.fields.space import Space
from claire_py.geometry import Array
from claire_py.kernels import stencils, threads
from claire_py.kernels.arrays import multiply, total
from claire_py.solver.characteristics import Flow, Scheme, ZeroFlow
from claire_py.solver.distances import Derivatives, Distance
from claire_py.solver.landmarks import Landmarks, Springs
from claire_py.solver.regularisers import Regulariser
from claire_py.solver.strain import AccumulatedStrain, CharbonnierStrain
from claire_py.solver.transport import TransportEquations


class Channel(NamedTuple):
    """One component of the two images, each with ghost layers."""

    fixed: Array
    moving: Array
    distance: Distance
    weight: float = 1.0


@dataclass
class SolveCounts:
    """How often each kind of solve has run."""

    objectives: int = 0
    gradients: int = 0
    products: int = 0
    coarse_products: int = 0


class Problem:
    """J(v) = D(moving carried by v, fixed) + ½ ⟨A v, v⟩, over the Fourier coefficients of v.

    If `symmetric`, each image goes half of the way, so swapping them only negates v.
    `gradient` and `hessian` refer to the point that `objective` saw last.
    accumulated: the strain of the velocities that v is composed with. It softens the penalty,
    and A sees their sum with v, so that it is the whole map whose change of volume counts.
    local_hessian: Gauss-Newton products leave out the transport, which suits a small v.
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
        accumulated: AccumulatedStrain | None = None,
        local_hessian: bool = False,
        landmarks: Landmarks | None = None,
        along: Array | None = None,
    ) -> None:
        self.space, self.channels, self.along = space, channels, along
        self.springs = None if landmarks is None else Springs(space, landmarks)
        self.regulariser, self.scheme = regulariser, scheme
        self.symmetric, self.full_newton = symmetric, full_newton
        self.accumulated, self.work = accumulated, SolveCounts()
        self.local_hessian = local_hessian and not full_newton
        self.mismatch = self.penalty = 0.0
        self.release()

    def like(
        self,
        space: Space,
        channels: Sequence[Channel],
        scheme: Scheme,
        accumulated: AccumulatedStrain | None,
        *,
        full_newton: bool,
    ) -> "Problem":
        """Return the same model for fields of another space."""
        return Problem(
            space,
            channels,
            self.regulariser,
            scheme,
            symmetric=self.symmetric,
            full_newton=full_newton,
            accumulated=accumulated,
            local_hessian=self.local_hessian,
            landmarks=self.springs.landmarks if self.springs else None,
            along=self.along,
        )

    def release(self) -> None:
        """Free the state of the last point."""
        self._branches: list[TransportEquations] = []
        self.ends: list[tuple[Array, Array]] = []
        self._curvatures: list[Array | float] = []
        self._buffers: list[Array] = []
        self.strain: CharbonnierStrain | None = None

    @property
    def spectral_part(self) -> Regulariser:
        """The regulariser, or the operator that is nearest to it at the last point."""
        return self.regulariser if self.strain is None else self.strain.uniform

    @property
    def replayable(self) -> bool:
        """Whether a product is the same kernels each time, with nothing for the host to do."""
        plain = not (self.springs or self.full_newton or self.scheme.spectral_derivatives)
        return plain and self.space.world.size == 1 and self.space.fft == "builtin"

    def project(self, x: Array, space: Space | None = None) -> Array:
        """Project coefficients, in place, on the velocities that are allowed: K in (5).

        space: theirs, if it is another.
        """
        space = space or self.space
        self.regulariser.project(space, x)
        if self.along is not None:
            threads.copy(space.part_along(x, self.along), x)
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
                stencils.body_force(
                    weight * share,
                    found.gradient[None],
                    flow.differentiable(image),
                    force,
                    add=True,
                )
        if self.springs:
            value += self.springs.energy(misses := self.springs.misses(None))
            self.springs.add_force(misses, force)
        return value, space.norm(self.project(space.from_force(force)))

    def _derivatives(self, distance: Distance, ends: tuple[Array, Array]) -> list[Derivatives]:
        if self.symmetric:
            return distance.both_derivatives(*ends)
        return [distance.derivatives(*ends)]

    def objective(self, x: Array) -> float:
        """Return (2a), after solving the state equation (2b)."""
        self.release()
        self.work.objectives += 1
        self.point, self.mismatch = x, 0.0
        stress = self.regulariser.apply(self.space, x, np.empty_like(x))
        own = self.space.later_dot(x, stress)
        cross = self.accumulated and self.space.later_dot(self.accumulated.total, stress)
        del stress
        # Only a solve's first point is ever at rest, and asking costs a GPU a wait.
        kind = Flow if self.work.objectives > 1 or own() or self.space.norm(x) else ZeroFlow
        flow = kind(self.space, x, self.scheme).prepare(
            [1, -1] if self.symmetric else [1],
            [],
            self._weigh if self.regulariser.yields or self.springs else None,
            keep=True,
        )
        steps = self.scheme.steps // 2 if self.symmetric else self.scheme.steps
        for fixed, moving, distance, weight in self.channels:
            branches = [TransportEquations(flow, moving, 1, steps)]
            branches += [TransportEquations(flow, fixed, -1, steps)] if self.symmetric else []
            ends = (
                branches[0].end,
                branches[1].end if self.symmetric else self.space.halo.inner(fixed)[0],
            )
            self.mismatch += weight * distance.value(*ends)
            self._branches += branches
            self.ends.append(ends)
        self.penalty = own() / 2 + (cross() if cross else 0)
        self.penalty += self.strain.value if self.strain else 0
        return self.mismatch + self.penalty

    def _weigh(self, velocity: Array) -> None:
        """Add the terms that need the velocity itself, which has ghost layers."""
        if self.regulariser.yields:
            self.strain = CharbonnierStrain(
                self.space, self.regulariser, velocity, self.accumulated
            )
        if self.springs:
            self._misses = self.springs.misses(self.space.halo.inner(velocity))
            self.mismatch += self.springs.energy(self._misses)

    def gradient(self, out: Array) -> Array:
        """Return the reduced gradient (5), after solving the adjoint equation (4)."""
        self.work.gradients += 1
        space, derivatives, strain = self.space, [], self.strain
        for ends, channel in zip(self.ends, self.channels, strict=True):
            sides = self._derivatives(channel.distance, ends)
            derivatives += [(channel.weight, *side) for side in sides]
        force, more_terms = space.field(3), bool(strain or self.springs)
        if more_terms:
            threads.copy(0, force)
        self._branches[0].flow.prepare(
            [],
            [1, -1] if self.symmetric else [-1],
            None if strain is None else lambda velocity: strain.add_force(velocity, force),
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
            branch.adjoint(
                self._buffers, force, add=more_terms or number > 0, keep=self.full_newton
            )
            # Twice each image's own term bounds the coupled one, whatever their contrasts.
            factor = weight * (2 if self.symmetric else 1)
            self._curvatures.append(
                curvature * factor if isinstance(curvature, float) else multiply(curvature, factor)
            )
        if self.local_hessian:
            self._branches[0].flow.release()
            del self._buffers[1:]
        self.regulariser.apply(space, self.point, space.from_force(force, out), add=True)
        if self.accumulated is not None:
            self.regulariser.apply(space, self.accumulated.total, out, add=True)
        return self.project(out)

    def hessian(self, direction: Array, out: Array) -> Array:
        """Return the product (7), after solving the incremental equations (8) and (9)."""
        self.work.products += 1
        space = self.space
        padded = None if self.strain is None else space.padded_velocity(direction)
        velocity = space.velocity(direction) if padded is None else space.halo.inner(padded)
        force = space.field(3)
        for number, (branch, curvature) in enumerate(
            zip(self._branches, self._curvatures, strict=True)
        ):
            if self.local_hessian:
                branch.add_local_product(velocity, curvature, self._buffers[0], force, number > 0)
                continue
            branch.incremental_state(velocity, self._buffers, keep=self.full_newton)
            factors = None if isinstance(curvature, float) else curvature[None]
            if factors is None and curvature != 1:
                multiply(space.halo.inner(self._buffers[0]), curvature)
            branch.adjoint(self._buffers, force, add=number > 0, increment=True, factors=factors)
            if self.full_newton:
                branch.add_second_order(velocity, force)
        if self.strain is not None and padded is not None:
            self.strain.add_force(padded, force)
        if self.springs:
            self.springs.add_product(velocity, force)
        del velocity, padded
        self.regulariser.apply(space, direction, space.from_force(force, out), add=True)
        return self.project(out)

    def data_tensor(self, scales: Array) -> Array:
        """Return the data's part of the Hessian without transport, for voxels so much longer."""
        out = self.space.field(6)
        for number, (branch, curvature) in enumerate(
            zip(self._branches, self._curvatures, strict=True)
        ):
            branch.add_tensor(scales, curvature, out, add=number > 0)
        return out

    def mean_data_term(self) -> float:
        """Return the mean diagonal of the data's part of the Gauss-Newton Hessian."""
        mine = 0.0
        for branch, curvature in zip(self._branches, self._curvatures, strict=True):
            mine += total(multiply(branch.steepness(), curvature)) / (4 if self.symmetric else 1)
        return self.space.world.sum(mine) / self.space.grid.size / len(self.space.grid.axes)
