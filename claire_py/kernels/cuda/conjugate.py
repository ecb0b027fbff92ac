"""The recurrences of conjugate gradients."""

from claire_py.geometry import Array
from claire_py.kernels.cuda.launching import Kernel

_BEGIN, _ADVANCE = Kernel("vectors", "begin"), Kernel("vectors", "advance")
_CONCLUDE, _TURN = Kernel("vectors", "conclude"), Kernel("vectors", "turn")


def begin(tally: Array, tolerance: float, limit: int, gauged: bool) -> None:
    _BEGIN.along(1, tolerance, limit, gauged, tally)


def advance(
    tally: Array, direction: Array, product: Array, solution: Array, residual: Array
) -> None:
    _ADVANCE.along(solution.size, solution.size, tally, direction, product, solution, residual)


def conclude(tally: Array) -> None:
    _CONCLUDE.along(1, tally)


def turn(tally: Array, smoothed: Array, direction: Array) -> None:
    _TURN.along(direction.size, direction.size, tally, smoothed, direction)
