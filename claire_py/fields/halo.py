"""Ghost layers: copies of the neighbours' edges around each rank's pencil."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from claire_py.fields.layout import Layout
from claire_py.geometry import Array, Index, Shape, last_axes
from claire_py.kernels import ghosts
from claire_py.kernels.backend import CPU, Backend, backend_of
from claire_py.kernels.filters import bounded
from claire_py.runtime.world import PendingExchange

GHOST = 3
"""Enough for a cubic stencil around any point within a voxel of the pencil."""

_NEVER = 2**20
_ENDS = (False, True)  # Whether a ghost layer comes after the pencil.


class LineExchange:
    """Brings each rank the planes that it wants along one axis, from the ranks in line with it."""

    def __init__(
        self,
        layout: Layout,
        axis: int,
        wanted_by: Callable[[int], Array],
        slots: Array | None = None,
    ) -> None:
        """wanted_by: gives the planes' indices for the rank that holds a part of the axis.

        slots: where they are to be put, if not in order.
        """
        self.world, self._axis, mine = layout.world, axis, layout.box[axis]
        self._sends, self._receives = dict[int, Index](), dict[int, Index]()
        self.wanted = wanted_by(axis_part := layout.place[axis])
        holders = layout.parts_of(axis, self.wanted)
        for part in range(layout.parts[axis]):
            theirs = self.wanted if part == axis_part else wanted_by(part)
            peer = layout.neighbour(axis, part)
            if (held := theirs[(theirs >= mine.start) & (theirs < mine.stop)]).size:
                self._sends[peer] = self._planes(held - mine.start)
            if (places := np.flatnonzero(holders == part)).size:
                self._receives[peer] = self._planes(places if slots is None else slots[places])

    def _planes(self, indices: Array) -> Index:
        run = bool((np.diff(indices) == 1).all())
        chosen = slice(int(indices[0]), int(indices[-1]) + 1) if run else indices
        return last_axes(chosen, *[slice(None)] * (2 - self._axis))

    def start(self, local: Array, out: Array) -> PendingExchange:
        """Begin to put the wanted planes in `out`."""
        outgoing = {peer: local[held] for peer, held in self._sends.items()}
        if (own := self.world.rank) in outgoing:
            out[self._receives[own]] = outgoing.pop(own)
        incoming = {peer: out[target] for peer, target in self._receives.items() if peer != own}

        def land() -> None:
            for peer, planes in incoming.items():
                if not isinstance(self._receives[peer][1], slice):  # Then it is a copy.
                    out[self._receives[peer]] = planes

        pending = self.world.start(outgoing, incoming)
        pending.endings.append(land)
        return pending


@dataclass(frozen=True)
class Halo:
    """Beyond the grid, ghost layers wrap around, are a mirror image, or else repeat the edge."""

    layout: Layout
    periodic: bool
    width: int = GHOST
    mirrored: bool = False

    @functools.cached_property
    def margins(self) -> Shape:
        return (0 if self.layout.shape[0] == 1 else self.width, self.width, self.width)

    def empty(self, components: int, dtype: DTypeLike, backend: Backend = CPU) -> Array:
        sides = zip(self._inner_box, self.margins, strict=True)
        return backend.empty((components, *(side.stop + margin for side, margin in sides)), dtype)

    def inner(self, padded: Array) -> Array:
        return padded[last_axes(*self._inner_box)]

    @functools.cached_property
    def _inner_box(self) -> tuple[slice, ...]:
        return tuple(
            slice(m, m + n) for m, n in zip(self.margins, self.layout.local_shape, strict=True)
        )

    def pad(self, local: Array, dtype: DTypeLike | None = None, out: Array | None = None) -> Array:
        """Return a copy with ghost layers and a leading component axis."""
        local = local if local.ndim == 4 else local[None]
        if out is None:
            out = self.empty(len(local), dtype or local.dtype, backend_of(local))
        ghosts.pad(local, self._rim, out)
        self._start_exchanging(out).wait()
        return out

    def fill(self, padded: Array) -> Array:
        self.start_filling(padded).wait()
        return padded

    def start_filling(self, padded: Array) -> PendingExchange:
        """Fill the ghost layers, but leave those of the first axis on their way."""
        ghosts.fill(padded, self._rim)
        return self._start_exchanging(padded)

    def _start_exchanging(self, padded: Array) -> PendingExchange:
        pending = PendingExchange(self.layout.world)
        # Later axes are done first, so their ghost layers go along and fill the corners.
        for axis, exchanges in reversed(self._exchanges.items()):
            pending.wait()
            inner, region = (padded[(slice(None), *self._inner_box[:n])] for n in (axis + 1, axis))
            for exchange in exchanges:
                pending += exchange.start(inner, region)
        if not self.margins[0]:
            pending.wait()
        return pending

    def _slots(self, axis: int, after: bool) -> Array:
        return np.arange(self.width) + after * (self.width + self.layout.local_shape[axis])

    @functools.cached_property
    def _rim(self) -> ghosts.Rim:
        edge = "wrap" if self.periodic else "mirror" if self.mirrored else "clamp"
        split = [axis for axis, parts in enumerate(self.layout.parts) if parts > 1]
        return ghosts.Rim(self.margins, edge, max(split, default=-1) + 1)

    @property
    @functools.lru_cache(maxsize=256)  # noqa: B019
    def _exchanges(self) -> dict[int, list[LineExchange]]:
        """Equal halos share them."""

        def exchange(axis: int, after: bool) -> LineExchange:
            wanted = functools.partial(self._ghost_planes, axis, after)
            return LineExchange(self.layout, axis, wanted, self._slots(axis, after))

        split = [axis for axis, parts in enumerate(self.layout.parts) if parts > 1]
        return {axis: [exchange(axis, after) for after in _ENDS] for axis in split}

    def _ghost_planes(self, axis: int, after: bool, part: int) -> Array:
        side = self.layout.side(axis, part)
        indices = np.arange(self.width) + (side.stop if after else side.start - self.width)
        return bounded(indices, self.layout.shape[axis], self._rim.edge)

    def window(self, dtype: DTypeLike) -> Array:
        """Return where the padded pencil lies in the grid, as the interpolation kernels take it."""
        return self._window.astype(dtype)

    @functools.cached_property
    def _window(self) -> Array:
        rows = []
        for side, n, margin in zip(self.layout.box, self.layout.shape, self.margins, strict=True):
            reach = (n, -_NEVER, _NEVER) if self.periodic else (_NEVER, 0, n - 1)
            cells = (side.start - margin + 1, side.stop - side.start + 2 * margin - 3)
            rows.append((*cells, *reach) if margin else (0, 1, 1, 0, 0))
        return np.array(rows)

    @property
    def ends(self) -> Array:
        """The pencil's indices of each axis's first and last plane, if the grid ends there."""
        ends = np.array([(0, n - 1) for n in self.layout.shape]) - np.c_[list(self.layout.origin)]
        return np.full_like(ends, -_NEVER) if self.periodic else ends
