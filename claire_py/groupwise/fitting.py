"""Fits one image to a prediction by Gauss-Newton-Krylov steps, from coarse octaves to fine."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from claire_py.geometry import Array, Grid
from claire_py.groupwise.lattice import ControlLattice
from claire_py.groupwise.octaves import Octave
from claire_py.groupwise.regression import Pull, pull_of
from claire_py.groupwise.spectrum import for_one

_MOST_STEPS, _MOST_PRODUCTS = 6, 25
_TOLERANCE = 0.05
_LESS = 0.3  # Of the precision.
_SETTLED, _SETTLED_IF_COARSE = 0.1, 0.2  # Voxels of the octave.
_LONGEST_STEP = 2.0  # Likewise. Slopes tell nothing of what lies farther off.


class ImageFit(NamedTuple):
    """A node moves along the velocity, and then through the matrix, into the image.

    modes: of the velocity. pull: on it as it stands. steps: how many were taken.
    """

    matrix: Array
    modes: Array
    pull: Pull
    steps: int = 0

    def seen(self, lattice: ControlLattice) -> tuple[Array, Array]:
        """Return the modes as the pull alone would have them, and the variance of their noise."""
        noise = 1 / (self.pull.precision + 1e-12)
        return self.modes + noise * lattice.to_modes(self.pull.force), noise

    def rigid(self, lattice: ControlLattice) -> Array:
        """Return the whole map with only the turn and the shift of its velocity."""
        return self.matrix @ lattice.rigid_part(lattice.moved(self.modes), self.pull.evidence)


def solved(
    product: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    residual: Array,
    tolerance: float = _TOLERANCE,
    most: int = _MOST_PRODUCTS,
) -> Array:
    """Preconditioned conjugate gradients, for arrays too small to be worth sharing."""
    solution, direction = np.zeros_like(residual), precondition(residual)
    first = size = float(np.vdot(residual, direction))
    for _ in range(most):
        if size <= tolerance**2 * first:
            break
        image = product(direction)
        if (curvature := float(np.vdot(direction, image))) <= 0:
            break
        solution += size / curvature * direction
        residual = residual - size / curvature * image
        smoothed = precondition(residual)
        before, size = size, float(np.vdot(residual, smoothed))
        direction = smoothed + size / before * direction
    return solution


def _step(lattice: ControlLattice, pull: Pull, modes: Array, variances: Array) -> Array:
    prior = 1 / variances
    inverse = 1 / (prior + pull.precision)
    return solved(
        lambda x: prior * x + lattice.to_modes(pull.resisting(lattice.to_nodes(x))),
        lambda x: inverse * x,
        lattice.to_modes(pull.force) - prior * modes,
    )


def carried(
    image: Octave, grid: Grid, lattice: ControlLattice, matrix: Array, modes: Array
) -> Octave:
    """Return an image on a grid that is parallel to the lattice."""
    steps = lattice.flow(lattice.to_nodes(modes)) if modes.any() else None
    return image.through(grid, matrix, steps)


def fitted(
    predicted: Sequence[Octave],
    image: Sequence[Octave],
    lattice: ControlLattice,
    variances: Array,
    matrix: Array,
    modes: Array | None = None,
    spare: Array | None = None,
) -> ImageFit:
    """predicted, image: the octaves to use. spare: further variances, if the image needs them.

    It ends before an octave that tells much less than the last, as the finest do of two stains.
    """
    modes, count, found = lattice.zeros() if modes is None else modes, 0, None
    for number in reversed(range(len(predicted))):
        here, there = predicted[number], image[number]
        voxel = here.grid.finest_spacing / lattice.unit
        for attempt in range(_MOST_STEPS):
            pull = pull_of(here, carried(there, here.grid, lattice, matrix, modes), lattice)
            if found and not attempt and _LESS * found.pull.precision.sum() > pull.precision.sum():
                return found
            own = variances
            if spare is not None:
                own = for_one(variances, spare, *ImageFit(matrix, modes, pull).seen(lattice))
            moves = lattice.to_nodes(step := _step(lattice, pull, modes, own))
            firm = np.einsum("iiabc->abc", pull.stiffness)
            length = np.sqrt((firm * moves**2).sum() / (firm.sum() + 1e-30)) / voxel
            share = np.float32(min(1, _LONGEST_STEP / (length + 1e-30)))
            modes, count = modes + share * step, count + 1
            if length < (_SETTLED_IF_COARSE if number else _SETTLED):
                break
        pull = replace(pull, force=pull.force - pull.resisting(share * moves))
        found = ImageFit(matrix, modes, pull, count)
    assert found is not None
    return found
