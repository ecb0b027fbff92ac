"""The real Fourier transform on GPUs: within each slab's planes, and then across them."""

from collections.abc import Sequence

from claire_py.fields.layout import Layout
from claire_py.fields.real_basis import RealBasis
from claire_py.fields.transposes import redistribute
from claire_py.geometry import Array
from claire_py.kernels.backend import backend_of
from claire_py.kernels.cuda.fourier import transform_axes


class SlabFft(RealBasis):
    """It does what `PencilFft` does, for layouts that split only the first of the axes."""

    name = "cuFFT"

    def __init__(self, nodes: Layout, axes: Sequence[int]) -> None:
        super().__init__(nodes)
        self._axes, modes = axes, self.modes
        shape = (*nodes.shape[: axes[1]], *modes.shape[axes[1] :])
        self._between = nodes.resized(shape), modes.resized(shape)

    def components(
        self,
        source: Array,
        out: Array,
        inverse: bool,
        turned: int,
        scales: Sequence[float],
        spend: bool = False,
    ) -> None:
        if self._between[0].world.size == 1:
            transform_axes(source, out, self._axes, inverse, turned, scales)
            return
        way = -1 if inverse else 1
        first, second = (self._axes[1:], self._axes[:1])[::way]
        here, there = self._between[::way]
        partly = backend_of(source).empty((len(source), *here.local_shape), source.dtype)
        transform_axes(source, partly, first, inverse, turned, scales)
        partly = redistribute(partly, here, there)
        transform_axes(partly, out, second, inverse, turned, [1.0] * len(source))
