"""Run on any ranks: spectral operators through mpi4py-fft, against ours on one rank."""

import itertools
from dataclasses import replace

import numpy as np

from claire_py.fields.volume import Volume
from claire_py.runtime.launch import join
from claire_py.runtime.world import ALONE
from claire_py.solver.regularisers import Regulariser
from claire_py.solver.synthetic import cube
from tests.support import smooth_noise


def results(space):
    shape = space.grid.shape
    field = Volume.share_of(space.grid, space.world, smooth_noise((3, *shape), (0, 1, 1, 1)))
    values = field.local.astype(space.dtype)
    values[0] *= not space.grid.planar
    x = space.from_velocity(values)
    yield field.holding(space.velocity(x))
    yield field.holding(space.gradient(values[1]))
    yield field.holding(space.divergence(x))
    yield field.holding(np.full_like(values[0], space.norm(x)))
    for model in (Regulariser("h1-div", 0.3, 0.02), Regulariser("elastic", 0.3)):
        yield field.holding(space.velocity(model.apply(space, x, space.zeros())))
    yield field.holding(space.velocity(Regulariser("incompressible", 1).project(space, x)))
    coarse = space.resized(tuple(max(1, n // 2) for n in shape))
    yield Volume(coarse.grid, space.world, coarse.velocity(less := coarse.adopt(x, space)))
    yield field.holding(space.velocity(space.adopt(less, coarse)))


world = join()
shapes = (16, 21, 18), (1, 23, 16), (4, 5, 6), (3, 6, 4)  # The last are too small for the ranks.
for shape, dtype in itertools.product(shapes, ("f4", "f8")):
    theirs = replace(cube(shape, world, dtype), fft="mpi4py-fft")
    assert theirs.transform.name == "mpi4py-fft"
    for found, ours in zip(results(theirs), results(cube(shape, ALONE, dtype)), strict=True):
        allowed = 1000 * np.finfo(dtype).eps * max(np.abs(ours.local).max(), 1e-3)
        np.testing.assert_allclose(found.whole(), ours.local, atol=allowed, rtol=0)
