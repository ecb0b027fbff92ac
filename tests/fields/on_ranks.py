"""Run on many ranks: distributed operators against the same ones on one rank."""

import numpy as np

from claire_py.fields.filters import resampling
from claire_py.fields.volume import Volume
from claire_py.maps.mapping import regrid
from claire_py.runtime.launch import join
from claire_py.runtime.world import ALONE
from claire_py.solver.characteristics import Flow, Scheme
from claire_py.solver.synthetic import cube
from tests.support import rigid, smooth_noise


def results(world, shape):
    space = cube(shape, world, "f8")
    image = Volume.share_of(space.grid, world, smooth_noise(shape, 1))
    # Far wider than a pencil, so that departure points pass several ranks.
    velocity = Volume.share_of(space.grid, world, 60 * smooth_noise((3, *shape), (0, 9, 9, 9)))
    flow = Flow(space, space.from_velocity(velocity.local * 0.1 + 70), Scheme())
    coarse = space.resized(tuple(max(1, n // 2) for n in shape))
    labels = image.holding((image.local * 2**40).astype(np.int64))
    yield image.holding(space.gradient(image.local))
    yield image.holding(flow.carry(image.local))
    yield Volume(
        coarse.grid, world, coarse.synthesise(coarse.adopt(space.analyse(image.local), space))
    )
    yield image.filtered([resampling(n, np.arange(n), 2.0, "mirror") for n in shape])
    yield regrid(labels, space.grid, rigid((0, 0, 0.9), (9, 0, 0)), order=0)
    yield image.thinned(500)
    # Gentle enough that most planes are done while the ghost layers travel.
    gentle = Flow(space, space.from_velocity(velocity.local / 40), Scheme()).prepare([1], [])
    unfilled = np.full_like(space.halo.empty(1, "f8"), np.nan)
    space.halo.inner(unfilled)[...] = image.local
    yield image.holding(gentle.step(unfilled, 1, space.field(1)))


world = join()
for shape in ((45, 38, 51), (4, 5, 6), (1, 23, 17)):
    for spread, alone in zip(results(world, shape), results(ALONE, shape), strict=True):
        np.testing.assert_allclose(spread.whole(), alone.local, atol=1e-6)
