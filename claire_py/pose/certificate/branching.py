"""Global minimisation by branch and bound: cells of poses are halved until none can be better."""

import operator
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from claire_py.geometry import Array
from claire_py.pose.certificate.cutting_planes import Effort, outer_bounds
from claire_py.pose.certificate.objective import AtomDistance

_FEWEST_SPLIT = 1024
_FIRST_ROOM, _ROOM = 100_000, 4096  # Vertices of the whole range's polytope, and of a cell's.
_REACHABLE = 4  # Times its margin may a cell lose to curvature, for cuts to be worth trying.
_EXACT = 0.02  # Of the query's mass. A gap is a share of the distance, or of this if that is less.
_value = operator.itemgetter(0)


@dataclass(frozen=True)
class Bound:
    """No pose in the range has a distance below lower_bound. cells: how many were bounded.

    cuts: how many planes were cut.
    """

    eta: Array
    value: float
    lower_bound: float
    gap: float
    certified: bool
    cells: int
    cuts: int


def descend(distance: AtomDistance, start: Array) -> tuple[float, Array]:
    """Local descent only improves the upper bound."""
    from scipy.optimize import minimize

    def relative(eta: Array) -> tuple[float, Array]:
        value, slope = distance.f(eta)
        return value / distance.mass, slope / distance.mass

    bounds = list(zip(-distance.upper, distance.upper, strict=True))
    found = minimize(relative, start, jac=True, method="L-BFGS-B", bounds=bounds).x
    eta = distance.world.broadcast(distance.within_range(found))
    return min((distance.f(eta)[0], eta), (distance.f(start)[0], start), key=_value)


def minimise(
    distance: AtomDistance,
    most_work: int,
    seeds: Sequence[Array] = (),
    tolerance: float = 0.05,
    cutting: bool = False,
) -> Bound:
    """Stop when the gap is under `tolerance`, or after about `most_work` cells and cuts."""
    return deque(rising_bounds(distance, most_work, seeds, tolerance, cutting), 1)[0]


def rising_bounds(
    distance: AtomDistance,
    most_work: int,
    seeds: Sequence[Array] = (),
    tolerance: float = 0.05,
    cutting: bool = False,
) -> Iterator[Bound]:
    """Yield the bound after each round.

    cutting: by cutting planes. The whole range comes first, as in the paper. If its polytope fills
    up before the gap closes, the cells follow, in which the distance has a tighter decomposition.
    """
    centres, halves = (np.array([distance.upper + way * distance.lower]) / 2 for way in (1, -1))
    starts = [distance.within_range(start) for start in (centres[0], *seeds)]
    value, eta = min((descend(distance, start) for start in starts), key=_value)
    bounds, cells, cuts, closed = np.zeros(1), 0, 0, np.inf

    def scale() -> float:
        return max(value, _EXACT * distance.mass)

    def goal() -> float:
        return value - tolerance * scale()

    def effort(room: int) -> Effort:
        return Effort(value, value - goal(), room)

    if cutting and goal() > 0:
        curvatures = distance.bounds(centres, halves).curvatures
        found = outer_bounds(distance, centres, halves, curvatures, effort(_FIRST_ROOM))
        descents = [descend(distance, start) for _, start in found.records]
        value, eta = min([(value, eta), *descents], key=_value)
        bounds, cuts = found.bounds, found.cuts
    while True:
        done = bounds >= goal()
        closed = min(closed, bounds[done].min(initial=np.inf))
        centres, halves, bounds = centres[~done], halves[~done], bounds[~done]
        bound = float(min(value, closed, bounds.min(initial=np.inf)))
        yield Bound(eta, value, bound, (value - bound) / scale(), not len(bounds), cells, cuts)
        if not len(bounds) or cells + cuts >= most_work:
            return
        count = min(len(bounds), max(_FEWEST_SPLIT, len(bounds) // 4))
        split, waiting = np.split(np.argpartition(bounds, count - 1), [count])
        middles, sizes, inherited = _halved(distance, centres[split], halves[split], bounds[split])
        lowest, values, curvatures = distance.bounds(middles, sizes)
        lowest, cells = np.maximum(lowest, inherited), cells + len(middles)
        searched = np.where(distance.reaches_range(middles, 0 * sizes), values, np.inf)
        if searched.min(initial=np.inf) < value:
            value, eta = descend(distance, middles[searched.argmin()])
        if cutting and len(hopeful := _worth_cutting(lowest, values, curvatures, sizes, goal())):
            parts = middles[hopeful], sizes[hopeful], curvatures[hopeful]
            found = outer_bounds(distance, *parts, effort(_ROOM))
            lowest[hopeful], cuts = np.maximum(lowest[hopeful], found.bounds), cuts + found.cuts
            least, start = min([(value, eta), *found.records], key=_value)
            value, eta = descend(distance, start) if least < value else (value, eta)
        centres, halves = np.r_[centres[waiting], middles], np.r_[halves[waiting], sizes]
        bounds = np.r_[bounds[waiting], lowest]


def _worth_cutting(
    lowest: Array, values: Array, curvatures: Array, halves: Array, goal: float
) -> Array:
    """Return the open cells whose bounds cuts may raise to the goal."""
    losses = (curvatures * halves**2).sum(1) / 2
    return np.flatnonzero((lowest < goal) & (losses < _REACHABLE * (values - goal)))


def _halved(
    distance: AtomDistance, centres: Array, halves: Array, bounds: Array
) -> tuple[Array, Array, Array]:
    """Return the halves of cells, but for those that lie outside the range."""
    step = np.eye(halves.shape[1])[(halves * distance.levers).argmax(1)] * halves / 2
    middles, sizes = np.r_[centres - step, centres + step], np.tile(halves - step, (2, 1))
    reached = distance.reaches_range(middles, sizes)
    return middles[reached], sizes[reached], np.tile(bounds, 2)[reached]
