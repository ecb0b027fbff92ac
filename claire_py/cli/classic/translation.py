"""From the flags of `claire` to a recipe."""

import math
from dataclasses import replace

from claire_py.cli.classic.flags import Arguments
from claire_py.diffeo import tao
from claire_py.diffeo.recipe import Level, Recipe, Search
from claire_py.diffeo.settings import Settings
from claire_py.errors import InputError
from claire_py.geometry import Shape
from claire_py.pipeline.run import Run
from claire_py.spectral.regularisation import Regulariser
from claire_py.transport.flow import Scheme

_MODELS = {"h1s-div": "h1-div", "h1s-stokes": "incompressible"}
_PRECONDITIONERS = {
    "none": "none",
    "nopc": "none",
    "invreg": "spectral",
    "syminv": "spectral",
    "2level": "two-level",
}
_KSP_TYPES = {"fpcg": "fcg", "gmres": "gmres", "fgmres": "fgmres"}


def _with_preset(arguments: Arguments) -> dict[str, object]:
    preset = arguments["preset"]
    if not preset and arguments["fastsolve"]:
        preset = "fast-aggressive" if arguments["regnorm"].startswith("h1") else "fast-smooth"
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


def scheme_of(arguments: Arguments) -> Scheme:
    order = int(arguments["iporder"])
    return Scheme(
        arguments["nt"], order, int(arguments["rkorder"]), order, arguments["diffpde"] == "spectral"
    )


def recipe_of(arguments: Arguments, shape: Shape, run: Run) -> Recipe:
    arguments.overridden = _with_preset(arguments)
    model, train = _MODELS.get(arguments["regnorm"], arguments["regnorm"]), arguments["train"]
    chosen = [f"-{name}" for name in ("train", "betacont", "scalecont") if arguments[name]]
    if len(chosen) > 1:
        raise InputError(f"{' and '.join(chosen)} exclude each other; keep one")
    watched = train or arguments["monitordefgrad"]
    return Recipe(
        "ssd" if arguments["distance"] == "sl2" else "ncc",
        _levels(arguments, shape),
        Regulariser(model, 1.0, arguments["beta-div"] if model == "h1-div" else 0.0),
        scheme_of(arguments),
        _settings(arguments, run),
        det_bound=arguments["jbound"] if watched else 0.0,
        search=Search(
            1e-4 if model.startswith(("h1", "inc")) else 1e-7,
            1.01 if train == "binary" else math.inf,
            10,
        ),
        reference_at_start=bool(arguments["nonzeroinitialguess"]),
    )


def _levels(arguments: Arguments, shape: Shape) -> tuple[Level, ...]:
    # The C++ program's synthetic results are those of images that were not smoothed.
    exact = arguments["synthetic"] is not None and "sigma" not in arguments.given
    sigma = 0.0 if arguments["disablesmoothing"] or exact else arguments["sigma"]
    steps, watch = arguments["maxit"], "up" if arguments["monitordefgrad"] else ""
    level = Level(1.0, 1, sigma, steps[-1], arguments["krylovmaxit"], arguments["opttol"], watch)
    if arguments["train"]:
        return (replace(level, beta=arguments["betainit"], search="down"),)
    if target := arguments["betacont"]:
        decades = [10.0**-k for k in range(31) if 10.0**-k > 1.0001 * target]
        return (
            *(replace(level, beta=beta, tolerance=0.1, search="") for beta in decades),
            replace(level, beta=target),
        )
    level = replace(level, beta=arguments["beta"])
    if arguments["scalecont"]:
        widths = [width for width in (32, 16, 8, 4, 2) if width < min(shape) / 2]
        return (
            *(replace(level, sigma=width, search="") for width in widths),
            replace(level, sigma=1.0),
        )
    if max(shape) >= 32 and arguments["gridcont"]:
        count = max(1, math.ceil(math.log2(min(n for n in shape if n > 1))) - 3)
        coarse = (
            replace(
                level, shrink=2 ** (count - 1 - k), steps=steps[min(k, len(steps) - 1)], search=""
            )
            for k in range(count - 1)
        )
        return (*coarse, level)
    return (level,)


def _settings(arguments: Arguments, run: Run) -> Settings:
    obstacle, forcing = tao.obstacle(run.world), arguments["krylovfseq"]
    krylov, line_search = arguments["krylovmethod"], arguments["globalization"]
    if obstacle and (krylov != "pcg" or line_search not in ("armijo", "none")):
        run.warn(f"-krylovmethod and -globalization run as pcg and armijo: {obstacle}")
    if line_search in ("owarmijo", "gpcg", "ipm"):
        run.warn(
            f"-globalization {line_search} runs as armijo: it is meant for problems with bounds"
        )
        line_search = "armijo"
    if arguments["precond"] not in _PRECONDITIONERS:
        run.warn(
            f"-precond {arguments['precond']} runs as the spectral one shifted by the mean data "
            "term"
        )
    settings = Settings(
        optimizer="builtin" if obstacle else "tao",
        method="newton" if arguments["optmeth"] == "fn" else "gauss-newton",
        least_steps=1 if arguments["train"] or arguments["betacont"] else 0,
        absolute_tolerance=arguments["gabs"],
        settled_rule=arguments["stopcond"] == "1",
        forcing=arguments["krylovtol"]
        if forcing == "none"
        else forcing.replace("suplinear", "superlinear"),
        line_search=line_search,
        hessian_shift=arguments["hessshift"],
        preconditioner=_PRECONDITIONERS.get(arguments["precond"], "shifted"),
        petsc_options=f"-tao_nls_ksp_type {_KSP_TYPES[krylov]}" if krylov in _KSP_TYPES else "",
    )
    if settings.preconditioner != "two-level":
        return settings
    solver = arguments["pcsolver"]
    if solver.endswith("gmres"):
        run.warn(f"-pcsolver {solver} runs as conjugate gradients: the coarse Hessian is symmetric")
    by_tolerance = solver in ("pcg", "gmres")
    return replace(
        settings,
        coarsening=arguments["gridscale"],
        coarse_solver="chebyshev" if solver == "cheb" else "pcg",
        coarse_tolerance=arguments["pctolscale"] if by_tolerance else 0.0,
        coarse_steps=settings.coarse_steps if by_tolerance else arguments["pcsolvermaxit"],
    )
