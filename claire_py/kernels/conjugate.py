"""The recurrences of conjugate gradients, on a tally of scalars that lies beside the vectors.

Kernels read and write the tally, so a whole step can be recorded and repeated. Once the tally has
ended, further steps change nothing, so a GPU need not report after each.
"""

from claire_py.geometry import Array
from claire_py.kernels import threads
from claire_py.kernels.backend import twinned
from claire_py.kernels.jit import kernel
from claire_py.kernels.lanes import WIDTH, load, store, zeros
from claire_py.kernels.vectors import flat

FIRST, SIZE, CURVATURE, NEXT, TURN, TOLERANCE, LIMIT, PRODUCTS, TAKEN, SLOPE, ENDED, LOG = range(12)
"""The slots of a tally. SIZE and NEXT are the residual's squared norms before and after a step.

SLOPE is the solution's product with the right-hand side. From LOG on, each step that is TAKEN
leaves its length, NEXT over SIZE, and NEXT.
"""


@twinned
def begin(tally: Array, tolerance: float, limit: int, gauged: bool) -> None:
    """The tally is zero but for SIZE. gauged: it has FIRST too, in another norm."""
    if not gauged:
        tally[FIRST] = tally[SIZE]
    tally[TOLERANCE], tally[LIMIT] = tolerance, limit
    tally[ENDED] = not (tally[FIRST] > 0 and limit > 0)


@kernel
def advancing(
    start: int,
    stop: int,
    tally: Array,
    direction: Array,
    product: Array,
    solution: Array,
    residual: Array,
) -> None:
    convex = tally[CURVATURE] > 0
    if tally[ENDED] or (tally[TAKEN] and not convex):
        return
    step = tally[SIZE] / tally[CURVATURE] if convex else 1.0
    for i in range(start, stop, WIDTH):
        count = stop - i
        before = load(solution, i, count) if convex else zeros(solution)
        store(solution, i, count, before + step * load(direction, i, count))
        if convex:
            store(residual, i, count, load(residual, i, count) - step * load(product, i, count))


@twinned
def advance(
    tally: Array, direction: Array, product: Array, solution: Array, residual: Array
) -> None:
    """Step along the direction. If the first has no positive curvature, it is the solution."""
    vectors = map(flat, (direction, product, solution, residual))
    threads.share(advancing, solution.size, solution.size // 2, tally, *vectors)


@kernel
def concluding(start: int, stop: int, tally: Array) -> None:
    if tally[ENDED]:
        return
    tally[PRODUCTS] += 1
    size, curvature, following, taken = tally[SIZE], tally[CURVATURE], tally[NEXT], tally[TAKEN]
    if not curvature > 0:
        tally[SLOPE] += 0 if taken else size
        tally[ENDED] = 1
        return
    log = LOG + 3 * int(taken)
    tally[log], tally[log + 1], tally[log + 2] = size / curvature, following / size, following
    tally[SLOPE] += size * size / curvature
    tally[TURN], tally[SIZE], tally[TAKEN] = following / size, following, taken + 1
    small = following <= tally[TOLERANCE] * tally[TOLERANCE] * tally[FIRST]
    tally[ENDED] = small or taken + 1 == tally[LIMIT]


@twinned
def conclude(tally: Array) -> None:
    """Log the step, and tell whether it was the last."""
    threads.share(concluding, 1, 0, tally)


@kernel
def turning(start: int, stop: int, tally: Array, smoothed: Array, direction: Array) -> None:
    share = tally[TURN]
    for i in range(start, start if tally[ENDED] else stop, WIDTH):
        count = stop - i
        store(direction, i, count, load(smoothed, i, count) + share * load(direction, i, count))


@twinned
def turn(tally: Array, smoothed: Array, direction: Array) -> None:
    size = direction.size
    threads.share(turning, size, size // 4, tally, flat(smoothed), flat(direction))
