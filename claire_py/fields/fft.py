"""The real Fourier transform of a distributed field: a pass along each axis, on its pencils."""

import math
from collections.abc import Sequence

import numpy as np

from claire_py.fields.layout import Layout
from claire_py.fields.transposes import share, shares_of, transposition
from claire_py.geometry import Array
from claire_py.kernels.fourier import fourier_transform
from claire_py.runtime.world import PendingExchange

METHOD = "claire-py"
_PLANES_ENOUGH = 32


class PencilFft:
    """Between passes, each share of a pencil is sent while the next one is being transformed."""

    def __init__(self, nodes: Layout, modes: Layout, axes: Sequence[int], dtype: np.dtype) -> None:
        (p, q, _), shape = nodes.parts, list(nodes.shape)
        self._world, self._dtype, self._shares = nodes.world, dtype, shares_of(nodes)
        self._passes = []  # An axis, with its pencils before and after the forward transform.
        for axis, parts in ((2, (p, q, 1)), (1, (p, 1, q)), (0, (1, p, q))):
            before = Layout(nodes.world, tuple(shape), parts)
            shape[axis] = modes.shape[axis]
            if axis in axes:
                self._passes.append((axis, before, before.resized(tuple(shape))))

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
        scratch = self._scratch(together)
        for c in range(0, len(out), together):
            some, first = slice(c, c + together), turned + c if turned >= 0 else -1
            self._in_passes(source[some], out[some], inverse, first, scales[some], scratch)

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

    def _scratch(self, components: int) -> list[Array]:
        """Return room for all that lies between. Keeping it would add to the solver's peak."""
        size = components * max(math.prod(before.local_shape) for _, before, _ in self._passes)
        layouts = len({before.parts for _, before, _ in self._passes})
        return list(np.empty((len(self._passes) + layouts - 2, size), self._dtype))

    def _in_passes(
        self,
        source: Array,
        out: Array,
        inverse: bool,
        turned: int,
        scales: Sequence[float],
        scratch: list[Array],
    ) -> Array:
        passes = [(a, y, x) for a, x, y in self._passes[::-1]] if inverse else self._passes
        rooms, count = iter(scratch), self._shares
        arriving: list[PendingExchange] = []

        def room(layout: Layout) -> Array:
            shape = (len(out), *layout.local_shape)
            return next(rooms)[: math.prod(shape)].reshape(shape)

        for (axis, _, after), following in zip(passes, [*passes[1:], None], strict=True):
            target = room(after) if following else out
            wanted = following[1] if following else after
            moved = target if wanted == after else room(wanted)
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
                        scales=[1.0] * len(out) if following else scales,
                    )
                if moved is not target:
                    leaving.append(transposition(after, wanted).start(target, moved, number, count))
                    leaving[-1].advance()
            source, arriving = moved, leaving
        return out
