"""Turns options into the diffeomorphic solver's recipe. These defaults serve all data."""

import math
import os, json
from dataclasses import replace

from claire_py.diffeo.recipe import Level, Recipe, Search
from claire_py.diffeo.settings import Settings
from claire_py.pipeline.options import Options
from claire_py.spectral.regularisation import Regulariser
from claire_py.transport.flow import Scheme

T = json.loads(os.environ.get("TUNE", "{}"))
PAPER_DET_BOUND = 0.25
LEAST_DET = 0.02
"""Without --det-bound, det J is kept above this and below its inverse, which rules out folds."""

_COARSEST_SIDE = 28
_SMALL_IMAGE = 96
# β relative to that of lncc, by each distance's typical curvature.
_WEIGHTS = {"lncc": 1.0, "mi": 1.0, "ngf": 1.0, "ncc": 0.1}


def _shrinks(options: Options, longest: float) -> list[int]:
    """Return the levels' voxel sizes, coarsest first. longest: the scene's side, in voxels."""
    shrinks = [options.shrink]
    while "grid" in options.continuation and longest / (2 * shrinks[0]) >= _COARSEST_SIDE:
        shrinks.insert(0, 2 * shrinks[0])
    return shrinks


def recipe_for(options: Options, metric: str, longest: float, voxel: float, optimizer: str) -> Recipe:
    """voxel: the finest voxel's side in the solver's unit of length."""
    shrinks = _shrinks(options, longest)
    recipe = _paper(options, shrinks) if metric == "ssd" else _robust(options, metric, shrinks, longest, voxel)
    levels = recipe.levels
    if "scale" in options.continuation:
        widths = [sigma for sigma in (8, 4, 2) if 8 * sigma * shrinks[0] < longest]
        levels = (*(replace(levels[0], sigma=sigma, search="", steps=5) for sigma in widths), *levels)
    if options.solver in ("lbfgs", "descent"):
        levels = tuple(replace(level, steps=8 * level.steps) for level in levels)
        recipe = replace(recipe, settings=replace(recipe.settings, least_gain=recipe.settings.least_gain / 20))
    model = recipe.regulariser.model if options.model == "auto" else options.model
    return replace(
        recipe, levels=levels,
        regulariser=replace(recipe.regulariser, model=model, beta_div=options.beta_div, length=T.get("len", 2) * voxel),
        settings=replace(
            recipe.settings, optimizer=optimizer, method=options.solver, preconditioner=options.preconditioner
        ),
    )


def _paper(options: Options, shrinks: list[int]) -> Recipe:
    """CLAIRE as published, with most of the way to the final β taken on coarse grids."""
    beta, settings = options.beta, Settings(least_steps=1)
    if beta is None:
        where = shrinks[-2] if len(shrinks) > 1 else shrinks[-1]
        levels = [Level(0.1, shrink) for shrink in shrinks if shrink > where]
        levels += [Level(0.1, where, search="down")]
        levels += [Level(0.1, shrink, search="up") for shrink in shrinks if shrink < where]
    else:
        decades = range(1, math.ceil(-math.log10(beta) - 0.3)) if "beta" in options.continuation else []
        levels = [Level(10.0**-k, shrinks[0] if k < 3 else shrinks[max(0, len(shrinks) - 3)], tolerance=0.1) for k in decades]
        levels += [Level(beta, shrink, tolerance=T.get("ptol", 2e-2)) for shrink in shrinks[-3:-1]]
        levels += [Level(beta, shrinks[-1], tolerance=T.get("ftol", 5e-2))]
    bound = options.det_bound or (PAPER_DET_BOUND if beta is None else 0.0)
    return Recipe("ssd", tuple(levels), Regulariser("h1-div", 1.0), Scheme(velocity_order=T.get("vo", 3), increment_order=T.get("io", 3)), settings, det_bound=bound)


def _robust(options: Options, metric: str, shrinks: list[int], longest: float, voxel: float) -> Recipe:
    """A symmetric problem whose levels end when a Newton step gains little."""
    if options.preset == "fast" and longest / shrinks[-1] > 2 * _SMALL_IMAGE and len(shrinks) > 1:
        shrinks = shrinks[:-1]
    beta = options.beta or T.get("beta", 0.045) * _WEIGHTS[metric]
    search = "up" if options.det_bound and options.beta is None else ""
    levels = []
    for place, shrink in enumerate(reversed(shrinks)):
        factor, steps, krylov = T.get("lv", [(1, 8, 6), (0.67, 12, 8), (1.33, 15, 8)])[min(place, 2)]
        levels.insert(0, Level(factor * beta, shrink, T.get("sigma", 0.5), steps, krylov, 0.0, search))
    for factor, shrink, steps, krylov in T.get("rounds", []):
        levels.append(Level(factor * beta, shrink, T.get("sigma", 0.5), steps, krylov, 0.0, search, fresh=True))
    return Recipe(
        metric, tuple(levels), Regulariser("elastic", 1.0, bulk=T.get("bulk", 2)), Scheme(T.get("nt", 4), velocity_order=1, increment_order=T.get("io", 1)),
        Settings(forcing=0.2, least_gain=T.get("gain", 5e-3)), symmetric=T.get("sym", True),
        det_bound=options.det_bound or T.get("det", LEAST_DET), search=Search(), metric_options=T.get("mo", {}),
    )
