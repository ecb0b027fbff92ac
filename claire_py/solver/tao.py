"""PETSc/TAO as the optimiser, on a matrix-free Hessian."""

import contextlib
import ctypes
import functools
import importlib.util
import math
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from claire_py.errors import ClaireError, InputError
from claire_py.geometry import Array
from claire_py.kernels import threads
from claire_py.kernels.vectors import combine
from claire_py.runtime.launch import borrowing_mpi, spans_all
from claire_py.runtime.world import World
from claire_py.solver.krylov import conjugate_gradients
from claire_py.solver.newton import SHORTEST_STEP
from claire_py.solver.preconditioners import make_preconditioner
from claire_py.solver.stopping import Monitor


@functools.cache
def petsc() -> Any:
    import petsc4py

    with borrowing_mpi(release=lambda: petsc()._finalize()):
        petsc4py.init(["claire-py", "-no_signal_handler"])  # SIGTERM is ours to handle.
    from petsc4py import PETSc

    return PETSc


def obstacle(world: World, voxels: float = 0) -> str:
    """Say why TAO cannot run on these ranks and a grid of this size, if it cannot."""
    if importlib.util.find_spec("petsc4py") is None:
        return "petsc4py is not installed; pip install 'claire-py[petsc]'"
    try:
        library = petsc()
    except ImportError as error:
        return f"petsc4py does not load ({str(error).splitlines()[0]}); reinstall it"
    if np.dtype(library.ScalarType).kind != "f":
        return "PETSc was built for complex numbers; rebuild it for real ones"
    if library.COMM_WORLD.size < world.size:
        return "PETSc was built without MPI; rebuild it with mpicc on PATH"
    if 3 * voxels > np.iinfo(library.IntType).max:
        return (
            f"PETSc's {np.iinfo(library.IntType).bits}-bit indices cannot count "
            f"{3 * voxels:.0f} unknowns; "
            "use --optimizer builtin, or a PETSc built --with-64-bit-indices"
        )
    return ""


def would_wait(world: World) -> bool:
    """PETSc starts only when all launched ranks start it, which those outside `world` may not."""
    return "petsc4py.PETSc" not in sys.modules and not spans_all(world)


def scalar_bytes() -> int:
    return np.dtype(petsc().ScalarType).itemsize


class _Callbacks:
    """Lets TAO call the problem. Also the context of the shell matrix and preconditioner."""

    def __init__(self, monitor: Monitor) -> None:
        self.monitor, self.problem, self.space = monitor, monitor.problem, monitor.problem.space
        self.precondition = make_preconditioner(self.problem, monitor.settings)
        self.point, self.gradient_norm = self.space.zeros(), 0.0
        self.value: float | None = None
        self.failure: ClaireError | None = None
        self.extra_shift = 0.0

    def read(self, vector: Any) -> Array:
        values = vector.getArray(readonly=True).astype(self.space.dtype, copy=False)
        if values.size and not values.flags.writeable:
            # Without the read-only flag, or each kernel would be compiled a second time for it.
            pointer = values.ctypes.data_as(
                ctypes.POINTER(np.ctypeslib.as_ctypes_type(values.dtype))
            )
            values = np.ctypeslib.as_array(pointer, values.shape)
        return values.reshape(self.point.shape)

    @contextlib.contextmanager
    def written(self, vector: Any) -> Iterator[Array]:
        target = vector.getArray().reshape(self.point.shape)
        values = target.astype(self.space.dtype, copy=False)
        yield values
        if values is not target:
            target[...] = values

    def objective(self, _tao: Any, vector: Any) -> float:
        x = self.read(vector)
        same = all(threads.piecewise(np.array_equal, x, self.point))
        if self.space.world.min(same) == 0 or self.value is None:
            self.value = self.problem.objective(threads.copy(x, self.point))
        return self.value

    def objective_and_gradient(self, tao: Any, vector: Any, out: Any) -> float:
        value = self.objective(tao, vector)
        with self.written(out) as values:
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
        value = self.objective(tao, tao.getSolution())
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

    def __init__(self, calls: _Callbacks, solution: Any) -> None:
        self._calls, self._solution = calls, solution

    def solve(self, ksp: Any, right: Any, out: Any) -> None:
        calls, (tolerance, _, _, limit) = self._calls, ksp.getTolerances()

        ksp.its = 0
        ksp.monitor(0, 1.0)
        with calls.written(out) as values:
            found = conjugate_gradients(
                calls.space,
                calls.product,
                calls.precondition,
                threads.copy(calls.read(right), calls.point),
                tolerance,
                limit,
                gauge=calls.precondition.gauge,
                out=values,
            )
        for residual in found.log[:, 2].tolist():
            ksp.its += 1
            ksp.monitor(ksp.its, residual)
        # Products do not read the point, so its array has held the residual and spared one.
        threads.copy(calls.read(self._solution), calls.point)
        ksp.setConvergedReason(ksp.ConvergedReason.CONVERGED_ITS)


@contextlib.contextmanager
def _options(defaults: dict[str, Any], given: str) -> Iterator[None]:
    """Set our defaults where neither PETSC_OPTIONS nor `given` has a word, then withdraw them."""
    options = petsc().Options()
    before = options.getAll()
    options.insertString(given)
    for name, value in defaults.items():
        if not options.hasName(name):
            options[name] = value
    try:
        yield
    finally:
        for name in options.getAll().keys() - before.keys():
            options.delValue(name)


def minimise(monitor: Monitor, x: Array) -> Array:
    """Improve x, in place."""
    library, settings, world = petsc(), monitor.settings, monitor.problem.space.world
    comm = world.comm if world.size > 1 else library.COMM_SELF
    calls = _Callbacks(monitor)
    storage = x.reshape(-1).astype(library.ScalarType, copy=False)
    solution = library.Vec().createWithArray(storage, (x.size, None), comm=comm)
    gradient = solution.duplicate()
    hessian = library.Mat().createPython([solution.getSizes()] * 2, calls, comm=comm)
    hessian.setOption(library.Mat.Option.SYMMETRIC, True)
    hessian.setUp()
    tao = library.TAO().create(comm)
    defaults = {
        "tao_type": "lmvm" if settings.method == "lbfgs" else "nls",
        "tao_ls_type": settings.line_search.replace("none", "unit").replace(
            "morethuente", "more-thuente"
        ),
        "tao_ls_stepmin": SHORTEST_STEP,
        "tao_max_it": 10**6,
        "tao_max_funcs": 10**6,
        "tao_nls_init_type": "constant",
        "tao_nls_ksp_type": "python",
        "tao_nls_ksp_max_it": settings.krylov_steps,
    }
    try:
        with _options(defaults, settings.petsc_options):
            tao.setObjective(calls.objective)
            tao.setObjectiveGradient(calls.objective_and_gradient, gradient)
            tao.setHessian(calls.new_hessian, hessian)
            tao.setSolution(solution)
            _configure(tao, calls, comm)
            tao.solve()
    except library.Error as error:
        raise error.__cause__ or error from None
    calls.objective(tao, solution)
    if not np.may_share_memory(x, storage):
        x[...] = storage.reshape(x.shape)
    for thing in (tao, hessian, gradient, solution):  # Collective, so not after a rank's failure.
        thing.destroy()
    if calls.failure is not None:
        raise calls.failure
    return x


def _configure(tao: Any, calls: _Callbacks, comm: Any) -> None:
    library = petsc()
    try:
        tao.setFromOptions()
    except library.Error as error:
        cause = str(error).strip().splitlines()[-1].removeprefix("[0] ")
        raise InputError(f"PETSc refuses its options ({cause}); check PETSC_OPTIONS") from None
    tao.setUpdate(calls.before_step)
    tao.setConvergenceTest(calls.test)
    if tao.getType() == "nls":
        ksp = tao.getKSP()
        if ksp.getType() == "python":
            ksp.setPythonContext(_ThreadedGradients(calls, tao.getSolution()))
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
