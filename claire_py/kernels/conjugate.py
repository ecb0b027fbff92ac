"""The recurrences of conjugate gradients, on a tally of scalars that lies beside the vectors.

Once the tally has ended, further steps change nothing, so a GPU need not report after each.
"""

from claire_py.geometry import Array
from claire_py.kernels.backend import twinned
from claire_py.kernels.vectors import combine


class Entry:
    """Of a tally. SIZE and NEXT are the residual's squared norms before and after a step.

    SLOPE is the solution's product with the right-hand side. From LOG on, each step that is TAKEN
    leaves its length, NEXT over SIZE, and NEXT.
    """

    FIRST, SIZE, CURVATURE, NEXT, TURN, TOLERANCE, LIMIT, PRODUCTS, TAKEN, SLOPE, ENDED = range(11)
    LOG = 11


@twinned
def begin(tally: Array, tolerance: float, limit: int, gauged: bool) -> None:
    """The tally is zero but for SIZE. gauged: it has FIRST too, in another norm."""
    if not gauged:
        tally[Entry.FIRST] = tally[Entry.SIZE]
    tally[Entry.TOLERANCE], tally[Entry.LIMIT] = tolerance, limit
    tally[Entry.ENDED] = not (tally[Entry.FIRST] > 0 and limit > 0)


@twinned
def advance(
    tally: Array, direction: Array, product: Array, solution: Array, residual: Array
) -> None:
    """Step along the direction. If the first has no positive curvature, it is the solution."""
    if tally[Entry.ENDED]:
        return
    if tally[Entry.CURVATURE] > 0:
        step = tally[Entry.SIZE] / tally[Entry.CURVATURE]
        combine(1, solution, step, direction, solution)
        combine(1, residual, -step, product, residual)
    elif not tally[Entry.TAKEN]:
        combine(1, direction, 0, direction, solution)


@twinned
def conclude(tally: Array) -> None:
    """Log the step, and tell whether it was the last."""
    if tally[Entry.ENDED]:
        return
    tally[Entry.PRODUCTS] += 1
    size, curvature, following = tally[Entry.SIZE : Entry.TURN]
    taken = int(tally[Entry.TAKEN])
    if not curvature > 0:
        tally[Entry.SLOPE] += 0 if taken else size
        tally[Entry.ENDED] = True
        return
    tally[Entry.LOG + 3 * taken :][:3] = size / curvature, following / size, following
    tally[Entry.SLOPE] += size * size / curvature
    tally[Entry.TURN], tally[Entry.SIZE], tally[Entry.TAKEN] = (
        following / size,
        following,
        taken + 1,
    )
    small = following <= tally[Entry.TOLERANCE] ** 2 * tally[Entry.FIRST]
    tally[Entry.ENDED] = small or taken + 1 == tally[Entry.LIMIT]


@twinned
def turn(tally: Array, smoothed: Array, direction: Array) -> None:
    if not tally[Entry.ENDED]:
        combine(1, smoothed, tally[Entry.TURN], direction, direction)
