"""The operators that stand for the Hessian on a preconditioner's coarse grid."""

from dataclasses import replace

from claire_py.fields.filters import periodic_resizing
from claire_py.fields.space import Space
from claire_py.fields.volume import filter_separably
from claire_py.geometry import Array
from claire_py.kernels import stencils
from claire_py.kernels.arrays import limited, total
from claire_py.solver.distances import Distance
from claire_py.solver.landmarks import Springs
from claire_py.solver.problem import Channel, Problem

_SIGMA = 0.5  # Coarse voxels: enough to reduce a field without aliasing.


def rediscretised(problem: Problem, space: Space) -> Problem:
    """Return the paper's (11): the same problem for coarser images, which it transports too."""
    fine = problem.space

    def restricted(padded: Array) -> Array:
        return space.halo.pad(
            space.synthesise(space.adopt(fine.analyse(fine.halo.inner(padded)[0]), fine))
        )

    def coarser(distance: Distance) -> Distance:
        if (weights := distance.weights) is not None:
            taps = periodic_resizing(fine.grid.shape, space.grid.shape, 1.0)
            weights = limited(filter_separably(fine.layout, weights, taps), 0, 1)
        return type(distance)(space, weights)

    # Half as many steps cross as many voxels each.
    steps = problem.scheme.steps if problem.symmetric else -(-problem.scheme.steps // 2)
    scheme = replace(problem.scheme, steps=steps, velocity_order=1, increment_order=1)
    channels = [
        Channel(restricted(f), restricted(m), coarser(d), w) for f, m, d, w in problem.channels
    ]
    strain = problem.accumulated and problem.accumulated.moved(fine, space)
    # A preconditioner must be positive.
    return problem.like(space, channels, scheme, strain, full_newton=False)


class ZeroVelocityHessian:
    """A + ∇m ∇mᵀ, the Hessian where nothing is transported, as in GPU CLAIRE's `h0mg`.

    The tensor is that of the fine images, half-way along their paths, and is averaged only then:
    coarser images would lack the edges from which most of the curvature comes.
    """

    def __init__(self, problem: Problem, space: Space) -> None:
        self._problem, self.space, fine = problem, space, problem.space
        self._taps = periodic_resizing(fine.grid.shape, space.grid.shape, _SIGMA)
        self._springs = problem.springs and Springs(space, problem.springs.landmarks)
        tensor = problem.data_tensor(space.spacing / fine.spacing)
        self._tensor = filter_separably(fine.layout, tensor, self._taps)
        self.follow()

    def follow(self) -> None:
        """Take up the stiffness at the problem's new point. The images' edges change less."""
        strain = self._problem.strain
        self._strain = strain and strain.moved(self.space, self._taps)

    def mean_data_term(self) -> float:
        """As that of `Problem`."""
        space = self.space
        diagonal = zip((self._tensor[i] for i in stencils.DIAGONAL), space.spacing, strict=True)
        mine = sum(total(entries) / float(h) ** 2 for entries, h in diagonal)
        return space.world.sum(mine) / space.grid.size / len(space.grid.axes)

    def hessian(self, direction: Array, out: Array) -> Array:
        space, strain = self.space, self._strain
        velocity = space.padded_velocity(direction) if strain else space.velocity(direction)
        stencils.tensor_force(self._tensor, velocity, force := space.field(3))
        if strain:
            strain.add_force(velocity, force)
        if self._springs:
            self._springs.add_product(space.halo.inner(velocity) if strain else velocity, force)
        self._problem.regulariser.apply(space, direction, space.from_force(force, out), add=True)
        return self._problem.project(out, space)
