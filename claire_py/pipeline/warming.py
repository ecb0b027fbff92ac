"""On a first run, a second process compiles the later kernels while this one compiles the first."""

import contextlib
import gc
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from claire_py.fields.volume import Volume
from claire_py.kernels import threads
from claire_py.kernels.backend import CPU
from claire_py.kernels.jit import is_compiled, writable_cache
from claire_py.maps.mapping import jacobian
from claire_py.runtime.allowance import memory_per_rank
from claire_py.runtime.run import Run
from claire_py.runtime.world import ALONE
from claire_py.solver.characteristics import Scheme
from claire_py.solver.distances import LocalCorrelation
from claire_py.solver.problem import Channel, Problem
from claire_py.solver.regularisers import Regulariser
from claire_py.solver.synthetic import cube

_ROOM_FOR_TWO = 2 << 30
_HELPER = f"import sys; sys.path.insert(0, sys.argv[1]); from {__name__} import warm; warm()"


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
        spare = threads.count() > 1 and memory_per_rank(ALONE) >= _ROOM_FOR_TWO
        python = Path(sys.executable or "").name.lower().startswith("python")
        if solver and spare and python and run.world.size == 1 and run.backend is CPU:
            _start_helper(run)


def _start_helper(run: Run) -> None:
    words = [sys.executable, "-P", "-c", _HELPER, str(Path(__file__).parents[2])]
    quiet, settings = subprocess.DEVNULL, os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    with contextlib.suppress(OSError):
        helper = subprocess.Popen(words, stdin=quiet, stdout=quiet, stderr=quiet, env=settings)
        run.at_end.enter_context(helper)
        run.at_end.callback(helper.kill)


def warm() -> None:
    """Call the solver's kernels on a few voxels."""
    gc.disable()
    space = cube((8, 8, 8), ALONE)
    field = np.random.default_rng(0).random((3, 8, 8, 8), np.float32)
    point, images = space.from_velocity(field), map(space.halo.pad, field[:2])
    channel = Channel(next(images), next(images), LocalCorrelation(space))
    scheme = Scheme(2)
    problem = Problem(space, [channel], Regulariser("yielding", 1.0), scheme, symmetric=True)
    problem.objective(point)
    problem.hessian(problem.gradient(space.zeros()), point)
    jacobian(Volume(space.grid, ALONE, field))
