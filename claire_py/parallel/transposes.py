"""Turns pencils along one axis into pencils along another, a share at a time."""

import functools
import math

from claire_py.geometry import Array
from claire_py.kernels import threads
from claire_py.parallel.layout import Layout
from claire_py.parallel.world import Underway

METHOD = "claire-py, by non-blocking messages"
_MOST_SHARES = 8
_SHORTEST_MESSAGE = 1 << 16  # Voxels. Shorter ones would spend their time on latency.


def shares_of(layout: Layout) -> int:
    """Return in how many shares the blocks travel. Each overlaps with the work on the next."""
    message = math.prod(layout.shape) // (layout.world.size * max(layout.parts))
    planes = layout.shape[0] // layout.parts[0]
    return max(1, min(_MOST_SHARES, planes, message // _SHORTEST_MESSAGE) * (layout.world.size > 1))


def share(block: Array, number: int, count: int) -> Array:
    return block[len(block) * number // count : len(block) * (number + 1) // count]


class Transposition:
    """Two layouts of one shape. They split its first axis alike, or one of them does not."""

    def __init__(self, source: Layout, target: Layout) -> None:
        self._world = source.world
        self._sent = dict(target.overlaps(source.box))
        self._received = dict(source.overlaps(target.box))

    def start(self, block: Array, out: Array, number: int, count: int) -> Underway:
        """Send one share of the first axis, as the layout that splits that axis counts them."""
        outgoing = {rank: share(block[box], number, count) for rank, box in self._sent.items()}
        incoming = {rank: share(out[box], number, count) for rank, box in self._received.items()}
        own = outgoing.pop(self._world.rank, None)
        underway = self._world.start(outgoing, incoming)
        if own is not None and own.size:
            threads.copy(own, incoming[self._world.rank])
        return underway


transposition = functools.lru_cache(maxsize=64)(Transposition)
