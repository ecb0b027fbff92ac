"""The recurrences of conjugate gradients, on a tally of scalars that lies beside the vectors.

Once the tally has ENDED, further steps change nothing, so a GPU need not report after each.
"""

from claire_py.geometry import Array
from claire_py.kernels.backend import twinned
from claire_py.kernels.vectors import combine

# SIZE and NEXT are the residual's squared norms before and after a step. From LOG on, each step
# that is TAKEN leaves its length, the ratio of those two, and the second.
FIRST, SIZE, CURVATURE, NEXT, TURN, TOLERANCE, LIMIT, PRODUCTS, TAKEN, ENDED, LOG = range(11)


@twinned
def begin(tally: Array, tolerance: float, limit: int, gauged: bool) -> None:
    """gauged: FIRST has been measured in another norm than SIZE."""
    if not gauged:
        tally[FIRST] = tally[SIZE]
    tally[[TOLERANCE, LIMIT, PRODUCTS, TAKEN]] = tolerance, limit, 0, 0
    tally[ENDED] = not (tally[FIRST] > 0 and limit > 0)


@twinned
def advance(
    tally: Array, direction: Array, product: Array, solution: Array, residual: Array
) -> None:
    """Step along the direction. If the first has no positive curvature, it is the solution."""
    if tally[ENDED]:
        return
    if tally[CURVATURE] > 0:
        step = tally[SIZE] / tally[CURVATURE]
        combine(1, solution, step, direction, solution)
        combine(1, residual, -step, product, residual)
    elif not tally[TAKEN]:
        combine(1, direction, 0, direction, solution)


@twinned
def conclude(tally: Array) -> None:
    """Log the step, and tell whether it was the last."""
    if tally[ENDED]:
        return
    tally[PRODUCTS] += 1
    if not tally[CURVATURE] > 0:
        tally[ENDED] = True
        return
    (size, curvature, following), at = tally[SIZE:TURN].tolist(), LOG + 3 * int(tally[TAKEN])
    tally[at : at + 3] = size / curvature, following / size, following
    tally[[TURN, SIZE, TAKEN]] = following / size, following, tally[TAKEN] + 1
    tally[ENDED] = following <= tally[TOLERANCE] ** 2 * tally[FIRST] or tally[TAKEN] == tally[LIMIT]


@twinned
def turn(tally: Array, smoothed: Array, direction: Array) -> None:
    if not tally[ENDED]:
        combine(1, smoothed, tally[TURN], direction, direction)
