"""PETSc/TAO as the optimiser, on a matrix-free Hessian."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from claire_py.errors import ClaireError, InputError
from claire_py.geometry import Array
from claire_py.kernels import threads
from claire_py.kernels.vectors import combine
from claire_py.runtime import events, petsc
from claire_py.solver.krylov import conjugate_gradients
from claire_py.solver.newton import SHORTEST_STEP
from claire_py.solver.preconditioners import make_preconditioner
from claire_py.solver.stopping import Monitor, Settings


def _replaced(new: Array, old: Array) -> bool:
    """Overwrite the old values, and tell whether any has changed."""
    changed = not np.array_equal(new := new.astype(old.dtype, copy=False), old)
    old[...] = new
    return changed


class _Callbacks:
    """Lets TAO call the problem. Also the context of the shell matrix and preconditioner.

    point: the last at which the objective was asked for, in our precision.
    most_tries: of an Armijo search, which alone asks for no gradient until it has ended.
    """

    def __init__(self, monitor: Monitor, point: Array) -> None:
        self.monitor, self.problem, self.space = monitor, monitor.problem, monitor.problem.space
        self.precondition = make_preconditioner(self.problem, monitor.settings)
        self.point, self.gradient_norm, self.value = point, 0.0, math.nan
        self.failure: ClaireError | None = None
        self.extra_shift, self.most_tries, self.tries = 0.0, math.inf, 0
        self._seen: tuple[int, int] | None = None

    def _values(self, vector: Any) -> Array:
        return vector.getArray(readonly=True).reshape(self.point.shape)

    def read(self, vector: Any) -> Array:
        return threads.copy(self._values(vector), np.empty_like(self.point))

    @contextlib.contextmanager
    def written(self, vector: Any) -> Iterator[Array]:
        target = vector.getArray().reshape(self.point.shape)
        yield (values := target if target.dtype == self.point.dtype else np.empty_like(self.point))
        if values is not target:
            threads.copy(values, target)

    def evaluate(self, vector: Any) -> float:
        """TAO asks several times for the value at each point."""
        if self._seen != (state := (vector.handle, vector.stateGet())):
            changed = any(threads.piecewise(_replaced, self._values(vector), self.point))
            if self.space.world.max(changed) or self._seen is None:
                self.value, self.tries = self.problem.objective(self.point), self.tries + 1
            self._seen = state
        return self.value

    def objective(self, _tao: Any, vector: Any) -> float:
        """After a failed search TAO would try the bare gradient, which gains next to nothing."""
        return math.inf if self.tries >= self.most_tries else self.evaluate(vector)

    def objective_and_gradient(self, _tao: Any, vector: Any, out: Any) -> float:
        value, before = self.evaluate(vector), self.monitor.objectives
        accepted = before and self.most_tries < math.inf and value < before[-1]
        if not (accepted and self.monitor.gains_too_little(before[-1], value)):
            with self.written(out) as values:  # Otherwise no step will follow it.
                self.gradient_norm = self.space.norm(self.problem.gradient(values))
        return value

    def new_hessian(self, *_: Any) -> None:
        self.extra_shift = 0.0

    def before_step(self, tao: Any, _iteration: int) -> None:
        tolerance = self.monitor.krylov_tolerance()
        self.precondition.update(tolerance)
        if tao.getType() == "nls":
            tao.getKSP().setTolerances(rtol=tolerance)

    def test(self, tao: Any) -> None:
        value, self.tries = self.evaluate(tao.getSolution()), 0
        try:
            finished = self.monitor.finished(self.point, value, self.gradient_norm)
        except ClaireError as error:  # A checkpoint's; it must not unwind through PETSc.
            finished, self.failure = True, error
        if finished:
            tao.setConvergedReason(tao.ConvergedReason.CONVERGED_USER)

    def product(self, direction: Array, out: Array) -> Array:
        self.problem.hessian(direction, out)
        shift = self.extra_shift + self.monitor.settings.hessian_shift
        return combine(1, out, shift, direction, out) if shift else out

    def mult(self, _matrix: Any, vector: Any, out: Any) -> None:
        with self.written(out) as values:
            self.product(self.read(vector), values)

    def shift(self, _matrix: Any, amount: float) -> None:
        self.extra_shift += amount

    def apply(self, _preconditioner: Any, vector: Any, out: Any) -> None:
        with self.written(out) as values:
            self.precondition(self.read(vector), values)

    def watch(self, _ksp: Any, iteration: int, norm: float) -> None:
        if iteration == 0:
            self._first_norm = norm or math.inf
        else:
            self.monitor.residuals[-1].append(norm / self._first_norm)


class _ThreadedGradients:
    """The default Krylov solver. PETSc's own CG runs on one thread and never frees its vectors."""

    def __init__(self, calls: _Callbacks) -> None:
        self._calls = calls

    def solve(self, ksp: Any, right: Any, out: Any) -> None:
        calls, (tolerance, _, _, limit) = self._calls, ksp.getTolerances()

        ksp.its = 0
        ksp.monitor(0, 1.0)
        with calls.written(out) as values:
            found = conjugate_gradients(
                calls.space,
                calls.product,
                calls.precondition,
                calls.read(right),
                tolerance,
                limit,
                gauge=calls.precondition.gauge,
                out=values,
                replay=calls.problem.replayable and not events.are_timed(),
            )
        calls.problem.work.products += found.unseen
        for residual in found.log[:, 2].tolist():
            ksp.its += 1
            ksp.monitor(ksp.its, residual)
        ksp.setConvergedReason(ksp.ConvergedReason.CONVERGED_ITS)


@contextlib.contextmanager
def _configured(settings: Settings, comm: Any) -> Iterator[tuple[Any, float]]:
    """Yield a TAO that has read its options, and `most_tries` of its line search."""
    library = petsc.library()
    search = settings.line_search.replace("none", "unit").replace("morethuente", "more-thuente")
    defaults = {
        "tao_type": "lmvm" if settings.method == "lbfgs" else "nls",
        "tao_ls_type": search,
        "tao_ls_stepmin": SHORTEST_STEP,
        "tao_max_it": 10**6,
        "tao_max_funcs": 10**6,
        "tao_nls_init_type": "constant",
        "tao_nls_ksp_type": "python",
        "tao_nls_ksp_max_it": settings.krylov_steps,
    }
    tao = library.TAO().create(comm)
    with petsc.options(defaults, settings.petsc_options) as chosen:
        try:
            tao.setFromOptions()
        except library.Error as error:
            cause = str(error).strip().splitlines()[-1].split("] ", 1)[-1]
            raise InputError(f"PETSc refuses its options ({cause}); check PETSC_OPTIONS") from None
        usual = tao.getType() == "nls" and chosen.getString("tao_ls_type") == "armijo"
        shortest = chosen.getReal("tao_ls_stepmin")
        yield tao, 1 - math.log2(shortest) if usual and shortest > 0 else math.inf
    tao.destroy()  # Collective, so not after a rank's failure.


def require_options(method: str) -> None:
    """Refuse wrong ones on this rank, which may later wait while only a few others solve."""
    with _configured(Settings(method=method), petsc.library().COMM_SELF):
        pass


def minimise(monitor: Monitor, x: Array) -> Array:
    """Improve x, in place."""
    library, world = petsc.library(), monitor.problem.space.world
    comm = world.comm if world.size > 1 else library.COMM_SELF
    calls, solution = _Callbacks(monitor, x), library.Vec().createMPI((x.size, None), comm=comm)
    threads.copy(x, solution.getArray().reshape(x.shape))
    gradient = solution.duplicate()
    hessian = library.Mat().createPython([solution.getSizes()] * 2, calls, comm=comm)
    hessian.setOption(library.Mat.Option.SYMMETRIC, True)
    hessian.setUp()
    try:
        with _configured(monitor.settings, comm) as (tao, calls.most_tries), petsc.logging():
            tao.setObjective(calls.objective)
            tao.setObjectiveGradient(calls.objective_and_gradient, gradient)
            tao.setHessian(calls.new_hessian, hessian)
            tao.setSolution(solution)
            _connect(tao, calls, comm)
            tao.solve()
    except library.Error as error:
        raise error.__cause__ or error from None
    calls.evaluate(solution)
    for thing in (hessian, gradient, solution):
        thing.destroy()
    if calls.failure is not None:
        raise calls.failure
    return x


def _connect(tao: Any, calls: _Callbacks, comm: Any) -> None:
    library = petsc.library()
    tao.setUpdate(calls.before_step)
    tao.setConvergenceTest(calls.test)
    if tao.getType() == "nls":
        ksp = tao.getKSP()
        if ksp.getType() == "python":
            ksp.setPythonContext(_ThreadedGradients(calls))
        elif ksp.getType() in ("cg", "fcg"):
            ksp.setNormType(library.KSP.NormType.NATURAL)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(calls)
        ksp.setMonitor(calls.watch)
    elif tao.getType() == "lmvm":
        tao.setLMVMH0(library.Mat().createPython([tao.getSolution().getSizes()] * 2, comm=comm))
        ksp = tao.getLMVMH0KSP()
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(calls)
