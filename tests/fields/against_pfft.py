"""Run on many ranks: our spectral operators against their formulas in mpi4py-fft's basis."""

from unittest import mock

import numpy as np
from mpi4py_fft import PFFT

from claire_py.runtime.launch import join
from claire_py.solver.regularisers import Regulariser
from claire_py.solver.synthetic import cube
from tests.support import smooth_noise

world = join()
BETA, BETA_DIV = 0.3, 0.02


def check(shape):
    space = cube(shape, world, "f8")
    grid = space.layout.parts[:2] if space.layout.parts[1] > 1 else (-1,)
    plan = PFFT(world.comm, shape, dtype="f8", grid=grid)
    assert tuple(plan.local_slice(False)) == space.layout.box
    waves = [np.fft.fftfreq(n, 1 / n) for n in shape[:2]] + [np.arange(shape[2] // 2 + 1)]
    k = np.array(np.meshgrid(*waves, indexing="ij"))[(slice(None), *plan.local_slice(True))]
    kept = (2 * np.abs(k) < np.reshape(shape, (3, 1, 1, 1))).all(0)  # All but the Nyquist modes.
    squares, voxel = (k * k).sum(0), space.spacing.reshape(3, 1, 1, 1)

    def same(ours, coefficients):
        parts = (coefficients * kept).reshape(-1, *kept.shape)
        theirs = np.array([plan.backward(part).copy() for part in parts])
        np.testing.assert_allclose(ours, theirs.reshape(ours.shape), atol=1e-9)

    field = smooth_noise((3, *shape), (0, 1, 1, 1))[(slice(None), *space.layout.box)].copy()
    x, f = space.from_velocity(field), np.array([plan.forward(part).copy() for part in field])
    along = k * (k * f * voxel).sum(0) / voxel
    same(space.velocity(x), f)
    same(space.gradient(field[0]), 1j * k * voxel * f[0])
    same(space.divergence(x), 1j * (k * voxel * f).sum(0))
    same(space.smooth(field[0], 1.5), f[0] * np.exp(-0.5 * ((1.5 * k * voxel) ** 2).sum(0)))
    stress = Regulariser("h1-div", BETA, BETA_DIV).apply(space, x, space.zeros())
    same(space.velocity(stress), BETA * squares * f + BETA_DIV * (squares + 1) * along)
    solenoidal = Regulariser("incompressible", BETA).project(space, x)
    same(space.velocity(solenoidal), f - along / np.maximum(squares, 1))
    plan.destroy()


check((16, 18, 20))
with mock.patch("claire_py.fields.transposes._SHORTEST_MESSAGE", 100):  # In several shares.
    check((23, 21, 26))
