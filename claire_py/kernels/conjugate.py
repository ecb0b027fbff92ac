"""The recurrences of conjugate gradients, on a tally of scalars that lies beside the vectors.

Once the tally has ended, further steps change nothing, so a GPU need not report after each.
"""

from claire_py.geometry import Array
from claire_py.kernels.backend import twinned
from claire_py.kernels.vectors import combine


class Slot:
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
        tally[Slot.FIRST] = tally[Slot.SIZE]
    tally[Slot.TOLERANCE], tally[Slot.LIMIT] = tolerance, limit
    tally[Slot.ENDED] = not (tally[Slot.FIRST] > 0 and limit > 0)


@twinned
def advance(
    tally: Array, direction: Array, product: Array, solution: Array, residual: Array
) -> None:
    """Step along the direction. If the first has no positive curvature, it is the solution."""
    if tally[Slot.ENDED]:
        return
    if tally[Slot.CURVATURE] > 0:
        step = tally[Slot.SIZE] / tally[Slot.CURVATURE]
        combine(1, solution, step, direction, solution)
        combine(1, residual, -step, product, residual)
    elif not tally[Slot.TAKEN]:
        combine(1, direction, 0, direction, solution)


@twinned
def conclude(tally: Array) -> None:
    """Log the step, and tell whether it was the last."""
    if tally[Slot.ENDED]:
        return
    tally[Slot.PRODUCTS] += 1
    size, curvature, following = tally[Slot.SIZE : Slot.TURN]
    taken = int(tally[Slot.TAKEN])
    if not curvature > 0:
        tally[Slot.SLOPE] += 0 if taken else size
        tally[Slot.ENDED] = True
        return
    tally[Slot.LOG + 3 * taken :][:3] = size / curvature, following / size, following
    tally[Slot.SLOPE] += size * size / curvature
    tally[Slot.TURN], tally[Slot.SIZE], tally[Slot.TAKEN] = (
        following / size,
        following,
        taken + 1,
    )
    small = following <= tally[Slot.TOLERANCE] ** 2 * tally[Slot.FIRST]
    tally[Slot.ENDED] = small or taken + 1 == tally[Slot.LIMIT]


@twinned
def turn(tally: Array, smoothed: Array, direction: Array) -> None:
    if not tally[Slot.ENDED]:
        combine(1, smoothed, tally[Slot.TURN], direction, direction)
