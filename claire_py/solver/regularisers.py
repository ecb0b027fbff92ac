"""The penalties ½ ⟨A v, v⟩ on a velocity: the other terms of (2a).

Each A is a pair of polynomials in |k|², for the waves across and along their wave vector k. It
includes β, and the term in the divergence, for which the paper has the operator K in (5).
"""

from dataclasses import dataclass

import numpy as np

from claire_py.fields.space import Space
from claire_py.geometry import Array
from claire_py.kernels.symbols import apply_symbol

# The weights of 1, |k|², |k|⁴ and |k|⁶.
_NORMS = {
    "l2": (1, 0, 0, 0),
    "h1": (1, 1, 0, 0),
    "h2": (1, 0, 1, 0),
    "h3": (1, 0, 0, 1),
    "h1s": (0, 1, 0, 0),
    "h2s": (0, 0, 1, 0),
    "h3s": (0, 0, 0, 1),
    "helmholtz": (1, 2, 1, 0),
    "h1-div": (0, 1, 0, 0),
    "incompressible": (0, 1, 0, 0),
}
_SWELLING = 4  # Waves that change volumes need so many times the evidence of those that don't.
_IDENTITY = np.array([[1.0, 0, 0, 0]] * 2)


@dataclass(frozen=True)
class Regulariser:
    """beta_div: H1-div's weight on the H1 norm of div v.
    length: of the "elastic" model, A = β |k|² (1 + length² |k|²) (I + bulk · k kᵀ / |k|²).
    Of the "yielding" model, only β (bulk · k kᵀ + bending² |k|² (|k|² + 3 k kᵀ)) is such an
    operator; `strain` has the rest, which yields at `yield_strain`.
    stiffness: stands in for that rest in a preconditioner, with |k|² (1 + length² |k|²).
    """

    model: str
    beta: float
    beta_div: float = 1e-4
    length: float = 0.0
    bulk: float = 2.0
    stiffness: float = 0.0
    yield_strain: float = 0.02
    bending: float = 0.0

    @property
    def solenoidal(self) -> bool:
        return self.model == "incompressible"

    @property
    def yields(self) -> bool:
        return self.model == "yielding"

    @property
    def _terms(self) -> Array:
        if self.model == "elastic":
            return self.beta * np.outer([1, 1 + self.bulk], [0, 1, self.length**2, 0])
        if self.yields:
            rest = self.stiffness * np.array([0, 1, self.length**2, 0])
            across = np.array([0, 0, self.bending**2, 0])
            along = np.array([0, self.bulk, _SWELLING * self.bending**2, 0])
            return rest + self.beta * np.array([across, along])
        terms = self.beta * np.array([_NORMS[self.model]] * 2, float)
        if self.model == "h1-div":
            terms[1, 1:3] += self.beta_div
        return terms

    def apply(self, space: Space, x: Array, out: Array, *, add: bool = False) -> Array:
        return apply_symbol(x, space.waves, self._terms, out, solenoidal=self.solenoidal, add=add)

    def invert(self, space: Space, x: Array, out: Array, shift: float = 0.0) -> Array:
        """Apply the inverse of A + shift · I."""
        terms = self._terms + shift * _IDENTITY
        return apply_symbol(x, space.waves, terms, out, invert=True, solenoidal=self.solenoidal)

    def project(self, space: Space, x: Array) -> Array:
        """Apply the Leray projection in place, if the model is incompressible."""
        return apply_symbol(x, space.waves, _IDENTITY, x, solenoidal=True) if self.solenoidal else x
