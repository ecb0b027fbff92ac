"""Algorithm 1 of Kokiopoulou et al. (2011): the distance as g − h, and an outer approximation of g.

Within a cell the distance f curves down by no more than known ρ, so with h = ½ Σ ρ (η − centre)²
both h and g = f + h are convex. Tangent planes of g cut a polytope that holds its epigraph. The
least of t − h over that polytope is at a vertex, and is a lower bound on f. The next plane touches
g at that vertex.
"""

from typing import NamedTuple

import numpy as np

from claire_py.geometry import Array
from claire_py.kernels.polytopes import Polytopes
from claire_py.pose.certificate.objective import AtomDistance

_VERTICES_AT_ONCE = 1 << 20
_MOST_CUTS = 2000  # Of one polytope. The paper stops after 15 to 1416 pairs of them.


class Approximation(NamedTuple):
    """bounds: of each cell. records: the poses that were the best so far, each with its value."""

    bounds: Array
    cuts: int
    records: list[tuple[float, Array]]


class Effort(NamedTuple):
    """A cell is cut until its bound is within `slack` of the best `value`, or of its own best.

    room: or until its polytope would have more vertices than this.
    """

    value: float
    slack: float
    room: int


def outer_bounds(
    distance: AtomDistance, centres: Array, halves: Array, curvatures: Array, effort: Effort
) -> Approximation:
    """Each rank takes a share of the cells, and advances many side by side."""
    world, step = distance.world, max(1, _VERTICES_AT_ONCE // effort.room)
    mine, bounds = np.arange(world.rank, len(centres), world.size), np.zeros(len(centres))
    cuts, records = 0, list[tuple[float, Array]]()
    for cells in (mine[first : first + step] for first in range(0, len(mine), step)):
        part = _cut_down(distance, centres[cells], halves[cells], curvatures[cells], effort)
        bounds[cells], cuts, records = part.bounds, cuts + part.cuts, records + part.records
    records = [one for part in world.collected([records], world.size) for one in part]
    return Approximation(world.sum(bounds), int(world.sum(cuts)), records)


def _cut_down(
    distance: AtomDistance, centres: Array, halves: Array, curvatures: Array, effort: Effort
) -> Approximation:
    # Above its top, f exceeds the best value even where h is greatest.
    tops = effort.value + (curvatures * halves**2).sum(1) / 2
    polytopes, cuts = Polytopes(halves, tops, curvatures, effort.room), 0
    least = np.full(len(centres), effort.value)
    best, records = np.inf, list[tuple[float, Array]]()
    cells, steps = np.arange(len(centres)), 0 * centres
    for _ in range(_MOST_CUTS):
        etas, bends = centres[cells] + steps, curvatures[cells] * steps
        values, slopes = distance.at(etas)
        heights, slopes = values + (bends * steps).sum(1) / 2, slopes + bends
        planes = np.c_[slopes, -np.ones(len(cells)), (slopes * steps).sum(1) - heights]
        polytopes.cut(cells, planes)
        cuts += len(cells)
        searched = np.where(distance.reaches_range(etas, 0 * etas), values, np.inf)
        if searched.min() < best:
            records.append((best := searched.min(), etas[searched.argmin()]))
        vertices, bounds = polytopes.lowest()
        least[cells] = np.minimum(least[cells], values)
        cells = cells[(bounds.clip(0) < least - effort.slack)[cells] & ~polytopes.full[cells]]
        if not len(cells):
            break
        steps = vertices[cells]
    return Approximation(bounds.clip(0, effort.value), cuts, records)
