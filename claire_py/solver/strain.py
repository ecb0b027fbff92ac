"""The regulariser of `--model yielding`, which gives way under strain so that organs can slide."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from claire_py.fields.filters import periodic_resizing
from claire_py.fields.space import Space
from claire_py.fields.volume import Volume, filter_separably
from claire_py.geometry import Array
from claire_py.kernels import strain
from claire_py.kernels.arrays import limited
from claire_py.kernels.filters import Taps
from claire_py.kernels.vectors import combine
from claire_py.solver.regularisers import Regulariser

_USUAL_STRAIN = 1 / 3  # s₀.
_SOFTENING_STRAINS = 0.15, 0.03  # e₀ and e₁.
_BULK = 1.0  # The weight of the divergence within the strain.
_BENDING_VOXELS = 3.0  # Below this length it resists bending, or it would follow noise.
_SHORT_WAVES = 0.7  # Differences bend them less than the spectral symbol would.


class AccumulatedStrain(NamedTuple):
    """The strain of the velocities that come before this one.

    squares: the sum of their squared strains, without bending. total: their coefficients' sum.
    """

    squares: Array
    total: Array

    @classmethod
    def of(cls, velocities: Sequence[Volume], space: Space) -> "AccumulatedStrain":
        """velocities: in voxels, on any grids over the period of `space`."""
        squares, total = space.backend.zeros(space.layout.local_shape, space.dtype), space.zeros()
        for velocity in velocities:
            own = space.resized(velocity.grid.shape)
            terms = strain.terms_of(own.spacing, _BULK, 0.0, own.dtype)
            found = strain.measure(own.halo.pad(velocity.local), terms, own.field(1)[0])
            part = cls(found, own.from_velocity(velocity.local)).moved(own, space)
            combine(1, squares, 1, part.squares, squares)
            combine(1, total, 1, part.total, total)
        return cls(squares, total)

    def typical_strain(self, space: Space) -> float:
        """Return the mean strain, weighted by itself so that still background does not count."""
        squares, strains = space.world.sum(strain.sums_of(self.squares))
        return float(squares / (strains or 1))

    def moved(self, source: Space, target: Space) -> "AccumulatedStrain":
        # Strain spreads to the neighbours, which the next velocity must bend too.
        sigmas = np.maximum(1, np.divide(target.grid.shape, source.grid.shape))
        taps = periodic_resizing(source.grid.shape, target.grid.shape, sigmas)
        squares = limited(filter_separably(source.layout, self.squares, taps), 0)
        return AccumulatedStrain(squares, target.adopt(self.total, source))


class CharbonnierStrain:
    """β s₀ ∫ w (√(κ² + e² + s²) − √(κ² + e²)), for the strain s of a velocity with ghost layers.

    It is elastic below the yield strain κ, and total variation above; β is its stiffness at the
    usual strain s₀. For the first velocity, e = 0 and w = 1. For later ones e is the earlier
    strain, and w = e₀ / √(e₁² + e²): detail is likelier to be noise where the shapes agreed.
    The Gauss-Newton term holds the stiffness fixed, which bounds the penalty from above.
    """

    def __init__(
        self,
        space: Space,
        regulariser: Regulariser,
        velocity: Array,
        accumulated: AccumulatedStrain | None,
    ) -> None:
        self._space, self._regulariser = space, regulariser
        self._length = _BENDING_VOXELS * space.voxel
        first = regulariser.beta * _USUAL_STRAIN, regulariser.yield_strain
        law = np.array([*first, *_SOFTENING_STRAINS], space.dtype)
        self._terms = strain.terms_of(space.spacing, _BULK, self._length, space.dtype)
        self._stiffness = space.padded(1)
        squares = strain.measure(velocity, self._terms, space.field(1)[0])
        self._mine = strain.soften(
            squares, accumulated and accumulated.squares, law, self._stiffness
        )
        space.halo.fill(self._stiffness)

    @cached_property
    def _sums(self) -> list[float]:
        """The energy and the softness. All ranks must ask together."""
        return self._space.world.sum(np.asarray(self._mine)).tolist()

    @property
    def value(self) -> float:
        return self._space.cell * self._sums[0]

    @cached_property
    def uniform(self) -> Regulariser:
        """The operator with the same stiffness everywhere that is nearest to it."""
        regulariser, stiffness = self._regulariser, self._space.grid.size / self._sums[1]
        return replace(
            regulariser,
            stiffness=stiffness,
            length=_SHORT_WAVES * self._length,
            bulk=regulariser.bulk + _BULK * stiffness / regulariser.beta,
        )

    def moved(self, target: Space, taps: list[Taps | None]) -> "CharbonnierStrain":
        """Return one that serves only `add_force`, with this stiffness on another grid."""
        other, source = copy.copy(self), self._space
        stiffness = filter_separably(source.layout, source.halo.inner(self._stiffness), taps)
        other._stiffness = target.halo.pad(stiffness)
        other._terms = strain.terms_of(target.spacing, _BULK, self._length, target.dtype)
        return other

    def add_force(self, velocity: Array, force: Array) -> None:
        """Add the derivative by the velocity at this stiffness, as a density."""
        strain.strain_force(velocity, self._stiffness, self._terms, force)
