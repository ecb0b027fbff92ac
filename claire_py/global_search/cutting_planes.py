"""Global minimisation of g − h by an outer approximation of g's epigraph, two cuts at a time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from claire_py.geometry import Array
from claire_py.global_search.objective import SCALES, Distance
from claire_py.global_search.polytope import Polytope

_MOST_VERTICES = 400_000


@dataclass(frozen=True)
class Outcome:
    """lower_bound: from the cuts, but at least 0. gap: as a fraction of the query's mass."""

    eta: Array
    value: float
    lower_bound: float
    gap: float
    certified: bool
    iterations: int


def _descend(distance: Distance, start: Array, steps: int) -> tuple[float, Array]:
    """Local descent only improves the upper bound, so it may start at the nearest likely scale."""
    from scipy.optimize import minimize

    length = np.linalg.norm(start[:4])
    direction = start[:4] / length if length else np.eye(4)[0]
    start = (
        np.r_[direction * np.clip(length, 0.95, 1.05), 0.3 * start[4:]]
        if length**2 < SCALES[0] or length**2 > SCALES[1]
        else start
    )

    def relative(eta: Array) -> tuple[float, Array]:
        value, slope = distance.f(eta)
        return value / distance.mass, slope / distance.mass

    bounds = list(zip(-distance.upper, distance.upper, strict=True))
    found = minimize(
        relative, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxfun": steps}
    )
    return found.fun * distance.mass, np.r_[np.copysign(1, found.x[0]) * found.x[:4], found.x[4:]]


def minimise(
    distance: Distance,
    iterations: int,
    seeds: Sequence[Array] = (),
    tolerance: float = 1e-3,
    descent: int = 40,
) -> Outcome:
    """Stop when the gap is under `tolerance`, after `iterations`, or when vertices fill memory."""
    centre = (distance.lower + distance.upper) / 2
    value, eta = min(
        (_descend(distance, x, descent) for x in (centre, *seeds)), key=lambda found: found[0]
    )
    # Heights are in units of ρ. The top lies above g wherever f can still improve.
    top = 1.1 * (distance.h(distance.upper) + value) / distance.rho
    polytope = Polytope(np.r_[distance.lower, 0], np.r_[distance.upper, top])

    def lowest() -> tuple[Array, float]:
        """t − h is concave, so its least value over the polytope is at a vertex."""
        bounds = distance.rho * polytope.vertices[:, -1] - distance.h(polytope.vertices[:, :-1])
        return polytope.vertices[bounds.argmin(), :-1], max(0.0, float(bounds.min()))

    done = 0
    while done < iterations and len(polytope.vertices) < _MOST_VERTICES:
        if value - lowest()[1] <= tolerance * distance.mass:
            break
        done += 1
        for _ in range(2):
            point = lowest()[0]
            height, slope = distance.g(point)
            polytope.cut(np.r_[slope / distance.rho, -1], (slope @ point - height) / distance.rho)
            found = _descend(distance, point, descent)
            if found[0] < value:
                value, eta = min(
                    found, _descend(distance, found[1], 5 * descent), key=lambda found: found[0]
                )
    bound = lowest()[1]
    gap = (value - bound) / distance.mass
    return Outcome(eta, value, bound, gap, gap <= tolerance, done)
