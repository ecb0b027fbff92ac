"""Global minimisation by branch and bound: cells of poses are halved until none can be better."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from claire_py.geometry import Array
from claire_py.pose.certificate.objective import AtomDistance

_FEWEST_SPLIT = 1024
_EXACT = 0.02  # Of the query's mass. A gap is a share of the distance, or of this if that is less.


@dataclass(frozen=True)
class Bound:
    """No pose in the range has a distance below lower_bound. cells: how many were bounded."""

    eta: Array
    value: float
    lower_bound: float
    gap: float
    certified: bool
    cells: int


def _descend(distance: AtomDistance, start: Array) -> tuple[float, Array]:
    """Local descent only improves the upper bound."""
    from scipy.optimize import minimize

    def relative(eta: Array) -> tuple[float, Array]:
        value, slope = distance.f(eta)
        return value / distance.mass, slope / distance.mass

    bounds = list(zip(-distance.upper, distance.upper, strict=True))
    found = minimize(relative, start, jac=True, method="L-BFGS-B", bounds=bounds).x
    eta = distance.world.broadcast(distance.within_range(found))
    return min((distance.f(eta)[0], eta), (distance.f(start)[0], start), key=lambda pair: pair[0])


def minimise(
    distance: AtomDistance, most_cells: int, seeds: Sequence[Array] = (), tolerance: float = 0.05
) -> Bound:
    """Stop when the gap is under `tolerance`, or after about `most_cells`."""
    centres, halves = (np.array([distance.upper + way * distance.lower]) / 2 for way in (1, -1))
    starts = [distance.within_range(start) for start in (centres[0], *seeds)]
    value, eta = min((_descend(distance, start) for start in starts), key=lambda pair: pair[0])
    bounds, cells, closed = np.zeros(1), 0, np.inf

    def scale() -> float:
        return max(value, _EXACT * distance.mass)

    while len(bounds) and cells < most_cells:
        count = min(len(bounds), max(_FEWEST_SPLIT, len(bounds) // 4))
        order = np.argpartition(bounds, count - 1)
        split, waiting = order[:count], order[count:]
        widest = np.eye(halves.shape[1])[(halves[split] * distance.levers).argmax(1)]
        step = widest * halves[split] / 2
        middles = np.r_[centres[split] - step, centres[split] + step]
        sizes, inherited = np.tile(halves[split] - step, (2, 1)), np.tile(bounds[split], 2)
        reached = distance.reaches_range(middles, sizes)
        middles, sizes, inherited = middles[reached], sizes[reached], inherited[reached]
        lowest, values = distance.bounds(middles, sizes)
        cells += len(middles)
        values[~distance.reaches_range(middles, 0 * sizes)] = np.inf
        if values.min(initial=np.inf) < value:
            value, eta = _descend(distance, middles[values.argmin()])
        centres, halves = np.r_[centres[waiting], middles], np.r_[halves[waiting], sizes]
        bounds = np.r_[bounds[waiting], np.maximum(lowest, inherited)]
        done = bounds >= value - tolerance * scale()
        closed = min(closed, bounds[done].min(initial=np.inf))
        centres, halves, bounds = centres[~done], halves[~done], bounds[~done]
    bound = float(min(value, closed, bounds.min(initial=np.inf)))
    return Bound(eta, value, bound, (value - bound) / scale(), not len(bounds), cells)
