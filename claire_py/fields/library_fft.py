"""The Fourier transform by mpi4py-fft, with coefficients in its own basis and on its own pencils.

Planes 2i and 2i + 1 are the real and imaginary parts of its plane i. Those of a vector field are
of i times the spectrum, so that derivatives only scale them, as they do in `RealBasis`.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from claire_py import boxes
from claire_py.fields.layout import Layout
from claire_py.fields.transposes import Transposition, redistribute
from claire_py.geometry import Array, Shape, box_shape, last_axes
from claire_py.kernels import spectra, threads
from claire_py.runtime.events import FFT, event
from claire_py.runtime.pfft import PfftPlan


def _parts_for(nodes: Layout) -> tuple[Shape, Shape]:
    """Return those of the nodes and of the spectrum: as many as leave no pencil empty.

    A slab's planes take one pass, after which it is their last axis that is split.
    """
    (n0, n1, n2), (p, q, _) = nodes.shape, nodes.parts
    if (half := n2 // 2 + 1) == n2:  # It then takes the spectrum for real, and cannot send it.
        return (1, 1, 1), (1, 1, 1)
    q = min(q, n1, half)
    p = min(p, n0, n1 if q > 1 else half)
    return (p, q, 1), (1, p, q) if q > 1 else (1, 1, p)


def _signed(n: int) -> Array:
    return (np.arange(n) + n // 2) % n - n // 2


class LibraryFft:
    """It does what `PencilFft` does. A grid too small for all ranks goes to the first ones."""

    name = "mpi4py-fft"

    def __init__(self, nodes: Layout, axes: Sequence[int], dtype: np.dtype) -> None:
        (n0, n1, n2), (parts, spectral_parts) = nodes.shape, _parts_for(nodes)
        self._nodes, self._held = nodes, Layout(nodes.world, nodes.shape, parts)
        self.modes = Layout(nodes.world, (2 * n0, n1, n2 // 2 + 1), spectral_parts)
        _, rows, columns = self.modes.box
        planes = _signed(n0)[: n0 * bool(self.modes.local_shape[0])]
        self._numbers = planes, _signed(n1)[rows], np.arange(columns.start, columns.stop)
        self.numbers = [planes.repeat(2), *self._numbers[1:]]
        self._axes, self._dtype = tuple(axes), dtype

    @cached_property
    def _plan(self) -> PfftPlan | None:
        world, count = self._held.world, math.prod(parts := self._held.parts)
        team = world if count == world.size else world.first(count)
        if team is None:
            return None
        return PfftPlan.of(team, self._held.shape, parts, self._axes, self._dtype)

    def _weights(self, scale: float, inverse: bool) -> list[Array]:
        """They drop the Nyquist modes. A column past the first stands for its mirror image too."""
        shape = self._nodes.shape
        weights = [1.0 * (2 * np.abs(k) < n) for k, n in zip(self._numbers, shape, strict=True)]
        weights[0] *= scale / math.sqrt(math.prod(shape))
        weights[2][self._numbers[2] > 0] *= math.sqrt(0.5 if inverse else 2)
        return [weight.astype(self._dtype) for weight in weights]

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
        plan, gathered = self._plan, self._held != self._nodes
        if inverse:
            nodes = np.empty((len(out), *self._held.local_shape), out.dtype) if gathered else out
        else:
            nodes = redistribute(source, self._nodes, self._held)
        for c, scale in enumerate(scales if plan else ()):
            assert plan is not None
            how = self._weights(scale, inverse), inverse, turned >= 0
            if inverse:
                spectra.convert(plan.spectrum, source[c], *how)
                plan.backward(nodes[c])
            else:
                plan.forward(nodes[c])
                spectra.convert(plan.spectrum, out[c], *how)
        if inverse and gathered:
            Transposition(self._held, self._nodes).start(nodes, out).wait()

    def adopt(self, coefficients: Array, source: Layout, nodes: Layout) -> Array:
        """As in `RealBasis`. The negative waves lie at the ends of the first two axes."""
        if nodes.shape == self._nodes.shape:
            return redistribute(coefficients, source, self.modes)
        out = threads.zeros(coefficients.shape[:-3] + self.modes.local_shape, coefficients.dtype)
        h0, h1, h2 = ((n + 1) // 2 for n in map(min, nodes.shape, self._nodes.shape))
        for planes, rows in itertools.product((2 * h0, 2 - 2 * h0), (h1, 1 - h1)):
            ends = planes, rows, h2
            source.world.exchange(
                _pieces(coefficients, source, self.modes, ends),
                _pieces(out, self.modes, source, ends),
            )
        return out


def _pieces(local: Array, own: Layout, other: Layout, ends: Shape) -> dict[int, Array]:
    """Return this rank's part of a corner, cut up as the ranks hold that corner in `other`.

    ends: its lengths, which are negative if it lies at the far end of an axis.
    """
    here, there = (np.minimum(ends, 0) % layout.shape for layout in (own, other))
    if (mine := boxes.common(own.box, boxes.box_of(here, here + np.abs(ends)))) is None:
        return {}
    first, held = boxes.corner(mine) - here + there, local[last_axes(*boxes.within(mine, own.box))]
    shared = other.overlaps(boxes.box_of(first, first + box_shape(mine)))
    return {rank: held[last_axes(*piece)] for rank, piece in shared}
