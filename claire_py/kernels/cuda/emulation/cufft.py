"""The stand-in for `cupy.cuda.cufft`: real transforms in cuFFT's layouts, with its demands."""

import math

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import as_strided

from claire_py.geometry import Array, Shape
from claire_py.kernels.cuda.emulation.arrays import empty, ndarray
from claire_py.kernels.cuda.emulation.stream import enqueue

CUFFT_R2C, CUFFT_C2R, CUFFT_FORWARD, CUFFT_INVERSE = 0x2A, 0x2C, -1, 1


def _view(array: ndarray, dtype: type, batch: int, embed: Shape, stride: int, gap: int) -> Array:
    if array.data.ptr % 8 or not array.flags.c_contiguous:
        raise ValueError("cuFFT needs contiguous arrays that are aligned as complex numbers")
    flat: Array = array.emulated.reshape(-1).view(dtype)
    if (batch - 1) * gap + (math.prod(embed) - 1) * stride >= flat.size:
        raise ValueError("the plan reaches beyond an array")
    steps = [gap, *(stride * math.prod(embed[axis + 1 :]) for axis in range(len(embed)))]
    return as_strided(flat, (batch, *embed), [step * flat.itemsize for step in steps])


class PlanNd:
    def __init__(
        self,
        shape: Shape,
        inembed: Shape,
        istride: int,
        idist: int,
        onembed: Shape,
        ostride: int,
        odist: int,
        fft_type: int,
        batch: int,
        order: str,
        last_axis: int,
        last_size: int,
    ) -> None:
        self._shape, self._inverse = shape, fft_type == CUFFT_C2R
        self._layouts = (batch, inembed, istride, idist), (batch, onembed, ostride, odist)
        self.work_area = empty((batch, *shape), np.float32)  # About what cuFFT asks for.

    def fft(self, a: ndarray, out: ndarray, direction: int) -> None:
        types = (np.float32, np.complex64)[:: -1 if self._inverse else 1]
        source, target = (
            _view(a, types[0], *self._layouts[0]),
            _view(out, types[1], *self._layouts[1]),
        )
        axes = range(1, source.ndim)

        def work() -> None:
            if self._inverse:
                target[...] = scipy.fft.irfftn(source, self._shape, axes, norm="forward")
                source[...] = np.nan
            else:
                target[...] = scipy.fft.rfftn(source, self._shape, axes)

        enqueue(work, launches=len(axes) + 1)  # A pass along each axis, and one to split or join.
