"""Approximate inverses of the Hessian (§2.3.3)."""

from abc import ABC, abstractmethod

import numpy as np

from claire_py.geometry import Array
from claire_py.kernels import threads
from claire_py.kernels.arrays import copied
from claire_py.kernels.vectors import combine
from claire_py.solver.coarse_hessians import ZeroVelocityHessian, rediscretised
from claire_py.solver.images import coarser_shape
from claire_py.solver.krylov import (
    KrylovResult,
    Operator,
    chebyshev,
    conjugate_gradients,
    extreme_eigenvalues,
)
from claire_py.solver.problem import Problem
from claire_py.solver.stopping import Settings

_FEWEST_NODES = 4  # Cubic interpolation reads so many.
_LANCZOS_MARGIN = 1.1  # Its estimate approaches the largest eigenvalue from below.
_ZERO_VELOCITY_STEPS = 5  # That operator is too rough to be worth solving more exactly.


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


class TwoLevel(Spectral, ABC):
    """Solves for the long waves on a coarse grid, and treats the short ones spectrally.

    Residuals are measured in the regulariser's norm, without a shift. That stresses the long
    waves, which are cheap here, and which bring Newton's method furthest.
    """

    _coarse: Problem | ZeroVelocityHessian

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, shifted=True)
        fine, self._settings = problem.space, settings
        shape = coarser_shape(fine, settings.coarsening, evenly=True, fewest=_FEWEST_NODES)
        self._space = fine.resized(shape)

    @property
    def gauge(self) -> Operator:
        return Spectral(self.problem, shifted=False)

    def update(self, tolerance: float) -> None:
        self._tolerance = self._settings.coarse_tolerance * tolerance
        self._follow()
        super().update(tolerance)

    @abstractmethod
    def _follow(self) -> None: ...

    @abstractmethod
    def _solved(self, residual: Array) -> Array:
        """Return the coarse solution. The residual is overwritten."""

    def _product(self, direction: Array, out: Array) -> Array:
        self.problem.work.coarse_products += 1
        return self._coarse.hessian(direction, out)

    def _smoothed(self, residual: Array, out: Array) -> Array:
        """What `Spectral` makes of the long waves."""
        smoothed = self.problem.spectral_part.invert(self._space, residual, out, self._shift)
        return self.problem.project(smoothed, self._space)

    def _by_gradients(self, inner: Operator, residual: Array, steps: int) -> KrylovResult:
        replay = self.problem.replayable
        found = conjugate_gradients(
            self._space, self._product, inner, residual, self._tolerance, steps, replay=replay
        )
        self.problem.work.coarse_products += found.unseen
        return found

    def __call__(self, residual: Array, out: Array) -> Array:
        fine, coarse = self.problem.space, self._space
        low = copied(coarse.adopt(residual, fine))
        smoothed = self._smoothed(low, np.empty_like(low))
        change = fine.adopt(combine(1, self._solved(low), -1, smoothed, smoothed), coarse)
        return combine(1, super().__call__(residual, out), 1, change, out)


class RediscretisedTwoLevel(TwoLevel):
    """The paper's, which solves (11)."""

    _coarse: Problem

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self._coarse = rediscretised(problem, self._space)
        self._inner = Spectral(self._coarse, shifted=False)

    def _follow(self) -> None:
        self._coarse.objective(self._space.adopt(self.problem.point, self.problem.space))
        gradient = self._coarse.gradient(self._space.zeros())
        if self._settings.coarse_solver != "pcg":
            low, high = extreme_eigenvalues(self._space, self._product, self._inner, gradient)
            self._spectrum = (low, _LANCZOS_MARGIN * high)

    def _solved(self, residual: Array) -> Array:
        steps = self._settings.coarse_steps
        if self._settings.coarse_solver == "pcg":
            return self._by_gradients(self._inner, residual, steps).solution
        return chebyshev(self._product, self._inner, residual, self._spectrum, steps)


class ZeroVelocityTwoLevel(TwoLevel):
    """Its coarse grid needs no transport.

    The spectral part overshoots where the images have edges, by up to a hundred times. The long
    waves must do so too, or a few Krylov steps would spend themselves on the short ones. So they
    are scaled by how far it overshoots on the first residual of each Newton step.
    """

    _coarse: ZeroVelocityHessian

    def _follow(self) -> None:
        self._overshoot = 0.0
        if self._shift:
            self._coarse.follow()
        else:
            self._coarse = ZeroVelocityHessian(self.problem, self._space)
            self._shift = self._coarse.mean_data_term()

    def _solved(self, residual: Array) -> Array:
        solution, _, log, _ = self._by_gradients(self._smoothed, residual, _ZERO_VELOCITY_STEPS)
        self._overshoot = self._overshoot or (1 / float(log[0, 0]) if len(log) else 1.0)
        return combine(self._overshoot, solution, 0, solution, solution)


def make_preconditioner(problem: Problem, settings: Settings) -> Spectral:
    if settings.preconditioner == "two-level":
        papers = settings.coarse_hessian == "rediscretised"
        return (RediscretisedTwoLevel if papers else ZeroVelocityTwoLevel)(problem, settings)
    kind = Identity if settings.preconditioner == "none" else Spectral
    return kind(problem, shifted=settings.preconditioner == "shifted")
