"""The real transforms of `kernels.fourier` along several axes at once, by cuFFT."""

import math
from collections.abc import Sequence

from claire_py.geometry import Array
from claire_py.kernels import threads
from claire_py.kernels.arrays import copied
from claire_py.kernels.cuda.gpu import address, current
from claire_py.kernels.cuda.launching import Kernel

_PACK, _UNPACK = Kernel("fourier", "to_spectrum"), Kernel("fourier", "from_spectrum")
_WHOLE, _HALVED = 1, 2
_MOST_AT_ONCE = 1 << 22  # Elements. Beyond, the spectrum's memory counts, and the launches do not.


def transform_axes(
    source: Array,
    out: Array,
    axes: Sequence[int],
    inverse: bool,
    turned: int,
    scales: Sequence[float],
) -> None:
    """Transform up to three components along neighbouring axes, which are the first or the last.

    Component c has the turned basis along the axis `turned` + c, unless `turned` is negative.
    """
    if not out.size:
        return
    real, shape = (out, out.shape[1:]) if inverse else (source, source.shape[1:])
    inner = math.prod(shape[axes[-1] + 1 :])
    if len(real) > 1 and (inner > 1 or real.size > _MOST_AT_ONCE):
        for c in range(len(real)):
            own = turned + c if turned >= 0 else turned
            transform_axes(source[c : c + 1], out[c : c + 1], axes, inverse, own, scales[c : c + 1])
        return
    gpu, lengths = current(), tuple(shape[axis] for axis in axes)
    roles = [_HALVED if a == axes[-1] else _WHOLE * (a in axes) for a in range(3)]
    half = tuple(n // 2 + 1 if role == _HALVED else n for n, role in zip(shape, roles, strict=True))
    factors = [scale / math.sqrt(math.prod(lengths)) for scale in (*scales, 0, 0)[:3]]
    awkward = address(real) % 8 or not real.flags.c_contiguous  # cuFFT aligns all as complex.
    with gpu.spectrum(2 * len(real) * math.prod(half)) as spectrum:
        if inverse:
            target = gpu.empty(real.shape, real.dtype) if awkward else real
            _PACK.over(half, source, half, roles, turned, factors, spectrum)
            gpu.real_transform(target, spectrum, lengths, inner, True)
            if awkward:
                threads.copy(target, real)
        else:
            gpu.real_transform(copied(real) if awkward else real, spectrum, lengths, inner, False)
            _UNPACK.over(out.shape, spectrum, half, roles, turned, factors, out)
