"""Gauss-Newton descent over rigid, similarity or affine maps."""

from dataclasses import dataclass

import numpy as np

from claire_py.armijo import decreases_enough
from claire_py.geometry import Array, exponential, generators, move_points
from claire_py.linear.measures import Evaluation, Measure

_LONGEST_STEP = 3.0  # Voxels. The linear model of the images holds no further.
_SECANT_PAIRS = 10
_MOST_RESCALING = 1e2  # Of the Hessian, by one secant, which may be noise.
_LEAST_CURVATURE = 1e-3  # A cosine. A flatter secant would make the Hessian singular.
_DAMPING_STEP, _LEAST_DAMPING = 5, 0.3  # Marquardt's, after a step that fails or succeeds.
_ANCHOR_REACH = 1.5  # Voxels that the map may move before the overlap is taken anew.


@dataclass(frozen=True)
class Fit:
    matrix: Array
    values: list[float]
    overlap: float
    converged: bool

    @property
    def value(self) -> float:
        return self.values[-1]


def _corrected(hessian: Array, pairs: list[tuple[Array, Array]]) -> Array:
    """Apply BFGS updates: far from a perfect match, Gauss-Newton misjudges the curvature."""
    hessian = hessian + (1e-6 * np.trace(hessian) / len(hessian) + 1e-30) * np.eye(len(hessian))
    if pairs:
        step, change = pairs[-1]
        hessian = hessian * np.clip(
            step @ change / (step @ hessian @ step), 1 / _MOST_RESCALING, _MOST_RESCALING
        )
    for step, change in pairs:
        image = hessian @ step
        hessian = (
            hessian
            + np.outer(change, change) / (step @ change)
            - np.outer(image, image) / (step @ image)
        )
    return hessian


def descend(
    measure: Measure,
    matrix: Array,
    model: str,
    tolerance: float = 0.01,
    limit: int = 40,
    thin: Array | None = None,
) -> Fit:
    """Stop when a step moves no corner by `tolerance` voxels, or after `limit` evaluations.

    A failed step is halved (Armijo), or for mutual information damped (Marquardt-Levenberg).
    """
    grid, voxel = measure.fixed.grid, measure.fixed.voxel
    basis, corners = generators(model, grid, thin), grid.corners

    def distance(a: Array, b: Array) -> float:
        moved = move_points(np.linalg.solve(a, b), corners)
        return float(np.linalg.norm(moved - corners, axis=1).max()) / voxel

    def by_parameters(found: Evaluation, at: Array) -> tuple[Array, Array]:
        chain = measure.entries(at @ basis).reshape(len(basis), 12)
        return chain @ found.gradient, chain @ found.hessian @ chain.T

    anchor, here = matrix, measure(matrix)
    values, pairs, caution = [here.value], list[tuple[Array, Array]](), 0.0
    for _ in range(limit if here.overlap else 0):
        gradient, hessian = by_parameters(here, matrix)
        hessian = _corrected(hessian, pairs[-_SECANT_PAIRS:])
        damping = np.diag(np.diag(hessian)) if measure.metric == "mi" else hessian
        step = -np.linalg.solve(hessian + caution * damping, gradient)
        step /= max(1.0, np.abs(step).max() / (_LONGEST_STEP * voxel))
        trial = matrix @ exponential(np.tensordot(step, basis, 1))
        if distance(matrix, trial) < tolerance:
            return Fit(matrix if caution else trial, values, here.overlap, True)
        there = measure(trial, anchor)
        change = by_parameters(there, trial)[0] - gradient
        if step @ change > _LEAST_CURVATURE * np.linalg.norm(step) * np.linalg.norm(change):
            pairs.append((step, change))
        if not decreases_enough(here.value, there.value, -gradient @ step):
            caution = (
                2 * caution + 1
                if measure.metric != "mi"
                else max(_DAMPING_STEP * caution, _LEAST_DAMPING)
            )
            continue
        matrix, here, caution = trial, there, caution / _DAMPING_STEP * (caution > 1)
        if distance(anchor, matrix) > _ANCHOR_REACH:
            anchor, here = matrix, measure(matrix)
        values.append(here.value)
    return Fit(matrix, values, here.overlap, False)
