"""On a first run, other processes compile the later kernels while this one compiles the first."""

import contextlib
import functools
import subprocess
from collections.abc import Callable

import numpy as np

from claire_py.fields.pyramid import PyramidLevel
from claire_py.fields.space import Space
from claire_py.fields.volume import Volume
from claire_py.geometry import Array
from claire_py.kernels import threads
from claire_py.kernels.backend import CPU
from claire_py.kernels.interpolation import Points, interpolate
from claire_py.kernels.jit import is_compiled, writable_cache
from claire_py.linear.measures import Measure
from claire_py.maps.mapping import jacobian
from claire_py.runtime import children
from claire_py.runtime.allowance import memory_per_rank
from claire_py.runtime.run import Run
from claire_py.runtime.world import ALONE
from claire_py.solver import newton
from claire_py.solver.characteristics import Scheme
from claire_py.solver.distances import LocalCorrelation
from claire_py.solver.problem import Channel, Problem
from claire_py.solver.regularisers import Regulariser
from claire_py.solver.stopping import Monitor, Settings
from claire_py.solver.strain import CharbonnierStrain
from claire_py.solver.synthetic import cube

_ROOM_FOR_EACH = 1 << 30
_REGULARISER = Regulariser("yielding", 1.0)


def mention_compiling(run: Run, solver: bool = False) -> None:
    """solver: the diffeomorphic one will run, but not at once."""
    if is_compiled("interpolation", "tricubic"):
        return
    if writable_cache() is None:
        run.tell(
            "input", "compiling kernels; set CLAIRE_PY_CACHE to a writable folder to keep them"
        )
    else:
        run.tell("input", "compiling kernels for this CPU, which only the first run does")
        cores = min(threads.count(), memory_per_rank(ALONE) // _ROOM_FOR_EACH)
        if solver and children.can_start() and run.world.size == 1 and run.backend is CPU:
            helpers = min(cores - 1, len(_EXERCISES))
            for number in range(helpers):
                _start_helper(run, number, helpers)


def _start_helper(run: Run, number: int, count: int) -> None:
    code = f"import gc; gc.disable(); from {__name__} import warm; warm({number}, {count})"
    with contextlib.suppress(OSError):
        helper = children.start(code, subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        run.at_end.enter_context(helper)
        run.at_end.callback(helper.kill)


def _transform(space: Space, field: Array) -> None:
    space.from_velocity(field)


def _interpolate(space: Space, field: Array) -> None:
    interpolate(space.halo.pad(field), space.halo.window(field.dtype), Points(field), field.copy())
    jacobian(Volume(space.grid, ALONE, field))


def _correlate(space: Space, field: Array) -> None:
    LocalCorrelation(space).derivatives(field[0], field[1])


def _strain(space: Space, field: Array) -> None:
    padded = space.halo.pad(field)
    CharbonnierStrain(space, _REGULARISER, padded, None).add_force(padded, field.copy())


def _step(space: Space, field: Array) -> None:
    images = map(space.halo.pad, field[:2])
    channel = Channel(next(images), next(images), LocalCorrelation(space))
    problem = Problem(space, [channel], _REGULARISER, Scheme(2), symmetric=True)
    settings = Settings(steps=1, krylov_steps=1, preconditioner="shifted")
    newton.minimise(Monitor(problem, settings, None), space.zeros())


def _measure(metric: str, space: Space, field: Array) -> None:
    fixed, moving = (PyramidLevel(Volume(space.grid, ALONE, one), None) for one in field[:2])
    (measure := Measure(metric, fixed, moving, ALONE))(np.eye(4))
    measure.resampled(np.eye(4))


_EXERCISES: tuple[Callable[[Space, Array], None], ...] = (
    _transform,
    _interpolate,
    _correlate,
    _strain,
    functools.partial(_measure, "ncc"),
    _step,
    functools.partial(_measure, "mi"),
)


def warm(number: int, count: int) -> None:
    """Call the kernels that fall to one of so many helpers, on a few voxels."""
    field = np.random.default_rng(0).random((3, 8, 8, 8), np.float32)
    for exercise in _EXERCISES[number::count]:
        exercise(cube((8, 8, 8), ALONE), field)
