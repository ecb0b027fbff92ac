"""How one problem is minimised: the stopping rules and forcing sequences of §2.3.2."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from claire_py.geometry import Array
from claire_py.solver.problem import Problem

UNFINISHED = "line search"
"""The reason until a rule gives one: only a failed search ends a solve without."""


@dataclass(frozen=True)
class Settings:
    """method: gauss-newton, newton, lbfgs, or descent (along the preconditioned gradient).
    preconditioner: shifted (spectral, plus the mean data term), spectral, two-level, none,
    or auto, for each level the faster of shifted and two-level.
    coarse_hessian: of two levels; rediscretised, as in the paper, zero-velocity, or auto.
    forcing: superlinear, quadratic, or the Krylov tolerance itself.
    settled_rule: stop when objective, velocity and gradient all change little.
    """

    optimizer: str = "builtin"
    method: str = "gauss-newton"
    steps: int = 50
    least_steps: int = 0
    tolerance: float = 5e-2
    absolute_tolerance: float = 1e-6
    least_gain: float = 0.0
    settled_rule: bool = False
    krylov_steps: int = 50
    forcing: str | float = "superlinear"
    line_search: str = "armijo"
    hessian_shift: float = 0.0
    preconditioner: str = "shifted"
    coarse_hessian: str = "rediscretised"
    coarsening: float = 2.0
    coarse_solver: str = "pcg"
    coarse_tolerance: float = 0.5
    coarse_steps: int = 15
    petsc_options: str = ""

    @property
    def preconditioner_name(self) -> str:
        two = self.preconditioner == "two-level"
        return f"two-level, {self.coarse_hessian}" if two else self.preconditioner


@dataclass
class Monitor:
    """Applies the stopping rules and the forcing sequence, for either optimiser.

    reference: the gradient's norm at zero velocity, or None to take that at the start.
    first_step: steps taken before a restart.
    """

    problem: Problem
    settings: Settings
    reference: float | None
    first_step: int = 0
    on_step: Callable[["Monitor", Array], None] | None = None
    objectives: list[float] = field(default_factory=list)
    gradients: list[float] = field(default_factory=list)
    residuals: list[list[float]] = field(default_factory=list)
    reason: str = UNFINISHED
    _previous: Array | None = None

    @property
    def step(self) -> int:
        return self.first_step + len(self.objectives) - 1

    @property
    def relative_gradient(self) -> float:
        return self.gradients[-1] / self.reference if self.reference else 0.0

    def krylov_tolerance(self) -> float:
        self.residuals.append([])
        forcing = self.settings.forcing
        if not isinstance(forcing, str):
            return forcing
        return min(0.5, self.relative_gradient ** (0.5 if forcing == "superlinear" else 1))

    def finished(self, x: Array, objective: float, gradient_norm: float) -> bool:
        self.objectives.append(objective)
        self.gradients.append(gradient_norm)
        if self.reference is None:
            self.reference = gradient_norm
        reason = self._reason_to_stop(x)
        self.reason = reason or self.reason
        if self.on_step is not None:
            self.on_step(self, x)
        return bool(reason)

    def gains_too_little(self, before: float, after: float) -> bool:
        return not self.settings.settled_rule and before - after < self.settings.least_gain * after

    def _reason_to_stop(self, x: Array) -> str:
        settings, objective = self.settings, self.objectives[-1]
        if not math.isfinite(objective + self.gradients[-1]):
            return "not finite"
        if self.gradients[-1] < settings.absolute_tolerance:
            return "gradient"
        if settings.settled_rule:
            return self._settled(x)
        if self.step >= settings.least_steps and self.relative_gradient < settings.tolerance:
            return "gradient"
        if len(self.objectives) > 1 and self.gains_too_little(self.objectives[-2], objective):
            return "objective"
        return "steps" if self.step >= settings.steps else ""

    def _settled(self, x: Array) -> str:
        previous, self._previous = self._previous, x.copy()
        if previous is None or self.step < 2:
            return ""
        tau = self.settings.tolerance
        scale = 1 + abs(self.objectives[-1])
        norm = self.problem.space.norm
        if (
            abs(self.objectives[-2] - self.objectives[-1]) < tau * scale
            and norm(x - previous) < tau**0.5 * (1 + norm(x))
            and self.gradients[-1] < tau ** (1 / 3) * scale
        ):
            return "objective"
        enough = self.step >= self.settings.steps and self.relative_gradient < 0.8
        return "steps" if enough or self.step > max(250, self.settings.steps) else ""
