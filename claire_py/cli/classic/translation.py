"""From the flags of `claire` to a schedule."""

import math
from dataclasses import replace

from claire_py.cli.classic.claire import ClaireFlags
from claire_py.errors import InputError
from claire_py.geometry import Shape
from claire_py.runtime import petsc
from claire_py.runtime.run import Run
from claire_py.solver.characteristics import Scheme
from claire_py.solver.regularisers import Regulariser
from claire_py.solver.schedule import BetaSearch, Level, Schedule
from claire_py.solver.stopping import Settings

_MODELS = {"h1s-div": "h1-div", "h1s-stokes": "incompressible"}
_PRECONDITIONERS = {
    "none": "none",
    "nopc": "none",
    "invreg": "spectral",
    "syminv": "spectral",
    "2level": "two-level",
}
_KSP_TYPES = {"fpcg": "fcg", "gmres": "gmres", "fgmres": "fgmres"}


def _with_preset(flags: ClaireFlags) -> dict[str, object]:
    preset = flags.preset
    if not preset and flags.fastsolve:
        preset = "fast-aggressive" if flags.regnorm.startswith("h1") else "fast-smooth"
    if not preset:
        return {}
    fast = preset.startswith("fast")
    return {
        "regnorm": "h1s" if preset.endswith("aggressive") else "h2",
        "krylovfseq": "quadratic",
        "maxit": (20 if fast else 50,),
        "krylovmaxit": 5 if fast else 50,
        "opttol": 5e-2 if fast else 1e-2,
    }


def scheme_of(flags: ClaireFlags) -> Scheme:
    order = int(flags.iporder)
    return Scheme(flags.nt, order, int(flags.rkorder), order, flags.diffpde == "spectral")


def schedule_of(flags: ClaireFlags, shape: Shape, run: Run) -> Schedule:
    flags.overridden = _with_preset(flags)
    model, train = _MODELS.get(flags.regnorm, flags.regnorm), flags.train
    chosen = [f"-{name}" for name in ("train", "betacont", "scalecont") if flags.consult(name)]
    if len(chosen) > 1:
        raise InputError(f"{' and '.join(chosen)} exclude each other; keep one")
    watched = train or flags.monitordefgrad
    return Schedule(
        "ssd" if flags.distance == "sl2" else "ncc",
        _levels(flags, shape),
        Regulariser(model, 1.0, flags.beta_div if model == "h1-div" else 0.0),
        scheme_of(flags),
        _settings(flags, shape, run),
        det_bound=flags.jbound if watched else 0.0,
        search=BetaSearch(
            1e-4 if model.startswith(("h1", "inc")) else 1e-7,
            1.01 if train == "binary" else math.inf,
            10,
        ),
        reference_at_start=bool(flags.nonzeroinitialguess),
    )


def _levels(flags: ClaireFlags, shape: Shape) -> tuple[Level, ...]:
    # The C++ program's synthetic results are those of images that were not smoothed.
    exact = flags.synthetic is not None and "sigma" not in flags.given
    sigma = 0.0 if flags.disablesmoothing or exact else flags.sigma
    steps, watch = flags.maxit, "up" if flags.monitordefgrad else ""
    level = Level(1.0, 1, sigma, steps[-1], flags.krylovmaxit, flags.opttol, watch)
    if flags.train:
        return (replace(level, beta=flags.betainit, search="down"),)
    if target := flags.betacont:
        decades = [10.0**-k for k in range(31) if 10.0**-k > 1.0001 * target]
        return (
            *(replace(level, beta=beta, tolerance=0.1, search="") for beta in decades),
            replace(level, beta=target),
        )
    level = replace(level, beta=flags.beta)
    if flags.scalecont:
        widths = [width for width in (32, 16, 8, 4, 2) if width < min(shape) / 2]
        return (
            *(replace(level, sigma=width, search="") for width in widths),
            replace(level, sigma=1.0),
        )
    if max(shape) >= 32 and flags.gridcont:
        count = max(1, math.ceil(math.log2(min(n for n in shape if n > 1))) - 3)
        coarse = (
            replace(
                level, shrink=2 ** (count - 1 - k), steps=steps[min(k, len(steps) - 1)], search=""
            )
            for k in range(count - 1)
        )
        return (*coarse, level)
    return (level,)


def _settings(flags: ClaireFlags, shape: Shape, run: Run) -> Settings:
    obstacle, forcing = petsc.obstacle(run.world, math.prod(shape)), flags.krylovfseq
    krylov, line_search = flags.krylovmethod, flags.globalization
    if obstacle and (krylov != "pcg" or line_search not in ("armijo", "none")):
        run.warn(f"-krylovmethod and -globalization run as pcg and armijo: {obstacle}")
    if line_search in ("owarmijo", "gpcg", "ipm"):
        run.warn(
            f"-globalization {line_search} runs as armijo: it is meant for problems with bounds"
        )
        line_search = "armijo"
    if flags.precond not in _PRECONDITIONERS:
        run.warn(f"-precond {flags.precond} runs as the spectral one shifted by the mean data term")
    settings = Settings(
        optimizer="builtin" if obstacle else "tao",
        method="newton" if flags.optmeth == "fn" else "gauss-newton",
        least_steps=1 if flags.train or flags.betacont else 0,
        absolute_tolerance=flags.gabs,
        settled_rule=flags.stopcond == "1",
        forcing=flags.krylovtol
        if forcing == "none"
        else forcing.replace("suplinear", "superlinear"),
        line_search=line_search,
        hessian_shift=flags.hessshift,
        preconditioner=_PRECONDITIONERS.get(flags.precond, "shifted"),
        petsc_options=f"-tao_nls_ksp_type {_KSP_TYPES[krylov]}" if krylov in _KSP_TYPES else "",
    )
    if settings.preconditioner != "two-level":
        return settings
    solver = flags.pcsolver
    if solver.endswith("gmres"):
        run.warn(f"-pcsolver {solver} runs as conjugate gradients: the coarse Hessian is symmetric")
    by_tolerance = solver in ("pcg", "gmres")
    return replace(
        settings,
        coarsening=flags.gridscale,
        coarse_solver="chebyshev" if solver == "cheb" else "pcg",
        coarse_tolerance=flags.pctolscale if by_tolerance else 0.0,
        coarse_steps=settings.coarse_steps if by_tolerance else flags.pcsolvermaxit,
    )
