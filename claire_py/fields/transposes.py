"""Turns pencils along one axis into pencils along another, a share at a time."""

import functools
import math

from claire_py.fields.layout import Layout
from claire_py.geometry import Array, last_axes
from claire_py.kernels import threads
from claire_py.kernels.backend import backend_of
from claire_py.runtime.world import PendingExchange

METHOD = "claire-py, by non-blocking messages"
_MOST_SHARES = 8
_SHORTEST_MESSAGE = 1 << 16  # Voxels. Shorter ones would spend their time on latency.


def shares_of(layout: Layout) -> int:
    """Return in how many shares the pencils travel. Each overlaps with the work on the next."""
    message = math.prod(layout.shape) // (layout.world.size * max(layout.parts))
    planes = layout.shape[0] // layout.parts[0]
    return max(1, min(_MOST_SHARES, planes, message // _SHORTEST_MESSAGE) * (layout.world.size > 1))


def share(local: Array, number: int, count: int) -> Array:
    if count == 1:
        return local
    planes = local.shape[-3]
    return local[..., planes * number // count : planes * (number + 1) // count, :, :]


class Transposition:
    """Moves an array between two layouts."""

    def __init__(self, source: Layout, target: Layout) -> None:
        self._world = source.world
        self._sent = {rank: last_axes(*box) for rank, box in target.overlaps(source.box)}
        self._received = {rank: last_axes(*box) for rank, box in source.overlaps(target.box)}

    def start(self, local: Array, out: Array, number: int = 0, count: int = 1) -> PendingExchange:
        """Send one share of the first axis, as the layout that splits that axis counts them.

        For several shares, the layouts must split that axis alike, or one of them not at all.
        """
        outgoing = {rank: share(local[box], number, count) for rank, box in self._sent.items()}
        incoming = {rank: share(out[box], number, count) for rank, box in self._received.items()}
        own = outgoing.pop(self._world.rank, None)
        pending = self._world.start(outgoing, incoming)
        if own is not None and own.size:
            threads.copy(own, incoming[self._world.rank])
        return pending


transposition = functools.lru_cache(maxsize=64)(Transposition)


def redistribute(local: Array, source: Layout, target: Layout) -> Array:
    """Return this rank's pencil in `target`. Unequal shapes crop, or pad with zeros, at the end."""
    if source == target or (source.world.size == 1 and source.shape == target.shape):
        return local
    backend = backend_of(local)
    make = backend.empty if source.shape == target.shape else backend.zeros
    out = make(local.shape[:-3] + target.local_shape, local.dtype)
    Transposition(source, target).start(local, out).wait()
    return out
