"""The method of Kokiopoulou et al. on two images: the best similarity of their atom models."""

import numpy as np

from claire_py.geometry import Array, homogeneous, move_points
from claire_py.kernels.backend import Backend
from claire_py.pose.certificate.atoms import matching_pursuit
from claire_py.pose.certificate.branching import Bound, minimise
from claire_py.pose.certificate.objective import PLANAR, SOLID, AtomDistance
from claire_py.pose.rotations import Moments, upright
from claire_py.runtime.world import World

VOXELS = 1500
"""Enough for an image that a few atoms are to match."""

_ATOMS = 20
# Cells and cuts, times samples times atoms. Seven parameters need far more than any budget holds.
_MOST_TERMS = {2: 2e11, 3: 2e10}


def certified(
    fixed: Moments, moving: Moments, seed: Array, method: str, world: World, backend: Backend
) -> tuple[Array, Bound]:
    """Return the best pose of the same handedness as `seed`, and how far its bound closed."""
    frame = fixed.grid.directions.T
    mirror = np.diag([1, 1, np.sign(np.linalg.det(seed))])
    to_query, to_model = (
        homogeneous(axes / body.radius) @ homogeneous(shift=-body.centre)
        for body, axes in (
            (fixed, mirror @ frame),
            (moving, frame @ upright(fixed.grid, moving.grid).T),
        )
    )
    distance = AtomDistance(
        matching_pursuit(moving.density, moving.grid, _ATOMS).moved(to_model),
        move_points(to_query, fixed.points),
        fixed.density.ravel(),
        PLANAR if fixed.grid.planar else SOLID,
        world,
        backend,
    )
    start = distance.parameters(to_model @ seed @ np.linalg.inv(to_query))
    cells = _MOST_TERMS[len(fixed.grid.axes)] / (fixed.grid.size * _ATOMS)
    outcome = minimise(distance, int(cells), [start], cutting=method == "cutting-planes")
    return np.linalg.solve(to_model, distance.matrix(outcome.eta)) @ to_query, outcome
