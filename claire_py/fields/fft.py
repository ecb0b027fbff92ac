"""The real Fourier transform of a distributed field: a pass along each axis, on its pencils."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from claire_py.fields.layout import Layout
from claire_py.fields.real_basis import RealBasis
from claire_py.fields.transposes import share, shares_of, transposition
from claire_py.geometry import Array, last_axes
from claire_py.kernels.fourier import fourier_transform
from claire_py.runtime.events import FFT, event
from claire_py.runtime.world import PendingExchange

_PLANES_ENOUGH = 32


class _Pass(NamedTuple):
    axis: int
    before: Layout
    after: Layout
    source: Array
    target: Array

    def undone(self) -> "_Pass":
        return _Pass(self.axis, self.after, self.before, self.target, self.source)


class PencilFft(RealBasis):
    """Between passes, each share of a pencil is sent while the next one is being transformed."""

    name = "claire-py"

    def __init__(self, nodes: Layout, axes: Sequence[int], dtype: np.dtype) -> None:
        super().__init__(nodes)
        (p, q, _), shape = nodes.parts, list(nodes.shape)
        self._world, self._dtype, self._shares = nodes.world, dtype, shares_of(nodes)
        self._passes = []  # An axis, with its pencils before and after the forward transform.
        for axis, parts in ((2, (p, q, 1)), (1, (p, 1, q)), (0, (1, p, q))):
            before = Layout(nodes.world, tuple(shape), parts)
            shape[axis] = self.modes.shape[axis]
            if axis in axes:
                self._passes.append((axis, before, before.resized(tuple(shape))))

    @event(FFT)
    def components(
        self,
        source: Array,
        out: Array,
        inverse: bool,
        turned: int,
        scales: Sequence[float],
        spend: bool = False,
    ) -> None:
        """Component c has the turned basis along the axis `turned` + c, unless that is negative.

        spend: the source may be overwritten.
        """
        if self._world.size == 1:
            self._whole(source, out, inverse, turned, scales, spend)
            return
        together = len(out) if self._shares == 1 else 1  # Short messages are better joined.

        @functools.cache  # Keeping these any longer would add to the solver's peak.
        def room(layout: Layout) -> Array:
            return np.empty((together, *layout.local_shape), self._dtype)

        for c in range(0, len(out), together):
            some, first = slice(c, c + together), turned + c if turned >= 0 else -1
            if inverse:
                forward = self._placed(out[some], source[some], True, room)
                passes = [one.undone() for one in reversed(forward)]
            else:
                passes = self._placed(source[some], out[some], spend, room)
            self._in_passes(passes, inverse, first, scales[some])

    def _whole(
        self,
        source: Array,
        out: Array,
        inverse: bool,
        turned: int,
        scales: Sequence[float],
        spend: bool,
    ) -> None:
        """All that lies between is kept in the real array's corner. If there are planes enough
        for the threads, each is transformed along both of its axes while it is in the cache.
        """
        axes = [axis for axis, _, _ in self._passes]
        fused = len(axes) == 3 and len(out) * out.shape[1] >= _PLANES_ENOUGH
        groups = [(2, 1), (0,)] if fused else [(axis,) for axis in axes]
        groups = [group[::-1] for group in groups[::-1]] if inverse else groups
        between = out if inverse else source if spend else np.empty_like(source)
        given = source.shape[1:]
        for group in groups:
            last = group == groups[-1]
            wanted = tuple(out.shape[1 + a] if a in group else given[a] for a in range(3))
            fourier_transform(
                source,
                source := out if last else between,
                group,
                inverse=inverse,
                turned=turned,
                scales=scales if last else [1.0] * len(out),
                shapes=(given, wanted),
            )
            given = wanted

    def _placed(
        self, nodes: Array, modes: Array, spend: bool, room: Callable[[Layout], Array]
    ) -> list[_Pass]:
        """Return the forward passes. They work in place, except on nodes that must be kept."""
        passes = []
        for (axis, before, after), (_, wanted, _) in itertools.pairwise(self._passes):
            target = nodes[last_axes(*map(slice, after.local_shape))] if spend else room(after)
            passes.append(_Pass(axis, before, after, nodes, target))
            nodes, spend = target if wanted == after else room(wanted), True
        return [*passes, _Pass(*self._passes[-1], nodes, modes)]

    def _in_passes(
        self, passes: list[_Pass], inverse: bool, turned: int, scales: Sequence[float]
    ) -> None:
        count, arriving = self._shares, list[PendingExchange]()
        for (axis, _, after, source, target), following in zip(
            passes, [*passes[1:], None], strict=True
        ):
            pieces, leaving = count if axis else 1, list[PendingExchange]()
            for number in range(count):
                for pending in arriving[number : number + count // pieces]:
                    pending.wait()
                if number < pieces:
                    fourier_transform(
                        share(source, number, pieces),
                        share(target, number, pieces),
                        (axis,),
                        inverse=inverse,
                        turned=turned,
                        scales=[1.0] * len(target) if following else scales,
                    )
                if following and following.source is not target:
                    moving = transposition(after, following.before)
                    leaving.append(moving.start(target, following.source, number, count))
                    leaving[-1].advance()
            arriving = leaving
