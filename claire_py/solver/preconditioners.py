"""Approximate inverses of the Hessian (§2.3.3)."""

from dataclasses import replace

import numpy as np

from claire_py.fields.filters import periodic_resizing
from claire_py.fields.volume import filter_separably
from claire_py.geometry import Array
from claire_py.kernels import threads
from claire_py.kernels.arrays import copied, limited
from claire_py.kernels.vectors import combine
from claire_py.solver.distances import Distance
from claire_py.solver.images import coarser_shape
from claire_py.solver.krylov import Operator, chebyshev, conjugate_gradients, extreme_eigenvalues
from claire_py.solver.problem import Channel, Problem
from claire_py.solver.stopping import Settings

_FEWEST_NODES = 4  # Cubic interpolation reads so many.
_LANCZOS_MARGIN = 1.1  # Its estimate approaches the largest eigenvalue from below.


class Spectral:
    """The inverse of the regulariser, to which `shifted` adds the mean of the data term."""

    def __init__(self, problem: Problem, shifted: bool) -> None:
        self.problem, self._shifted, self._shift = problem, shifted, 0.0

    @property
    def gauge(self) -> Operator | None:
        """What measures residuals, if this is too dear for that."""
        return None

    def update(self, tolerance: float) -> None:
        """Follow the problem to its new point, where the Krylov solve has this tolerance."""
        if self._shifted and not self._shift:
            self._shift = self.problem.mean_data_term()

    def __call__(self, residual: Array, out: Array) -> Array:
        problem = self.problem
        return problem.project(
            problem.spectral_part.invert(problem.space, residual, out, self._shift)
        )


class Identity(Spectral):
    def __call__(self, residual: Array, out: Array) -> Array:
        return threads.copy(residual, out)


class TwoLevel(Spectral):
    """Solves (11) for the long waves on a coarse grid, and treats the short ones spectrally.

    Residuals are measured in the regulariser's norm, without a shift. That stresses the long
    waves, which are cheap here, and which bring Newton's method furthest.
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, shifted=True)
        self._settings, self._coarse = settings, _coarsened(problem, settings.coarsening)
        self._inner = Spectral(self._coarse, shifted=False)
        self._by_gradients = settings.coarse_solver == "pcg"

    @property
    def gauge(self) -> Operator:
        return Spectral(self.problem, shifted=False)

    def update(self, tolerance: float) -> None:
        super().update(tolerance)
        coarse = self._coarse
        self._tolerance = self._settings.coarse_tolerance * tolerance
        coarse.objective(coarse.space.adopt(self.problem.point, self.problem.space))
        gradient = coarse.gradient(coarse.space.zeros())
        if not self._by_gradients:
            low, high = extreme_eigenvalues(coarse.space, self._product, self._inner, gradient)
            self._spectrum = (low, _LANCZOS_MARGIN * high)

    def _product(self, direction: Array, out: Array) -> Array:
        self.problem.work.coarse_products += 1
        return self._coarse.hessian(direction, out)

    def __call__(self, residual: Array, out: Array) -> Array:
        fine, coarse, steps = self.problem.space, self._coarse.space, self._settings.coarse_steps
        low = copied(coarse.adopt(residual, fine))
        smoothed = self.problem.spectral_part.invert(coarse, low, np.empty_like(low), self._shift)
        self._coarse.project(smoothed)
        if self._by_gradients:
            replay = self._coarse.replayable
            solved, _, _, unseen = conjugate_gradients(
                coarse, self._product, self._inner, low, self._tolerance, steps, replay=replay
            )
            self.problem.work.coarse_products += unseen
        else:
            solved = chebyshev(self._product, self._inner, low, self._spectrum, steps)
        change = fine.adopt(combine(1, solved, -1, smoothed, solved), coarse)
        return combine(1, super().__call__(residual, out), 1, change, out)


def _coarsened(problem: Problem, factor: float) -> Problem:
    fine = problem.space
    shape = coarser_shape(fine, factor, evenly=True, fewest=_FEWEST_NODES)
    space = fine.resized(shape)

    def restricted(padded: Array) -> Array:
        return space.halo.pad(
            space.synthesise(space.adopt(fine.analyse(fine.halo.inner(padded)[0]), fine))
        )

    def coarser(distance: Distance) -> Distance:
        if (weights := distance.weights) is not None:
            taps = periodic_resizing(fine.grid.shape, shape, 1.0)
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


def make_preconditioner(problem: Problem, settings: Settings) -> Spectral:
    if settings.preconditioner == "two-level":
        return TwoLevel(problem, settings)
    kind = Identity if settings.preconditioner == "none" else Spectral
    return kind(problem, shifted=settings.preconditioner == "shifted")
