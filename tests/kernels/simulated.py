"""Run under NUMBA_ENABLE_CUDASIM=1: each CUDA kernel against its CPU twin."""

from unittest import mock

import numpy as np
from claire_py.kernels.cuda.device import Gpu

from claire_py.kernels.linear_sums import CPU
from claire_py.linear.measures import Measure
from claire_py.parallel.world import ALONE
from claire_py.spectral.pyramid import Level
from tests.support import centred, phantom, rigid, volume_of


def close(found, expected):
    np.testing.assert_allclose(found, expected, atol=2e-4 * np.abs(expected).max())


gpu, random = Gpu(0), np.random.default_rng(0)
images = [volume_of(phantom(shape, centred(shape, 6.0))) for shape in ((7, 6, 5), (13, 12, 6))]
fixed, moving = (
    Level(i, i.holding((random.random(i.block.shape) > 0.2).astype("f4"))) for i in images
)
for metric in ("ssd", "ngf", "mi"):
    twins = [Measure(metric, fixed, moving, ALONE, device, bins=20) for device in (gpu, CPU)]
    for found, expected in zip(*(measure(rigid()) for measure in twins), strict=True):
        close(found, expected)
close(*(measure.resampled(rigid()) for measure in twins))
close(*(moving.halved(device).image.block for device in (gpu, CPU)))
arrays = [random.normal(0, 0.5, shape).astype("f4") for shape in ((3, 13), (3, 4), (4, 201))]
close(gpu.atom_distance(*arrays), CPU.atom_distance(*arrays))
assert gpu.name == "cuda"

with mock.patch.object(gpu.arrays, "zeros", side_effect=MemoryError):
    close(twins[0](rigid()).gradient, twins[1](rigid()).gradient)
assert gpu.name == "cpu"
