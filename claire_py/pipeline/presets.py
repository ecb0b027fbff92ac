"""Turns options into the diffeomorphic solver's recipe. These defaults serve all data."""

import json
import math
import os
from dataclasses import replace

from claire_py.diffeo.recipe import Level, Recipe
from claire_py.diffeo.settings import Settings
from claire_py.pipeline.options import Options
from claire_py.spectral.regularisation import Regulariser
from claire_py.transport.flow import Scheme

T = json.loads(os.environ.get("TUNE", "{}"))
PAPER_DET_BOUND = 0.25
LEAST_DET = 0.02
"""Without --det-bound, det J is kept above this and below its inverse, which rules out folds."""

_COARSEST_SIDE = 28
_SMALL_IMAGE = 64
_BETA, _MOST_STEPS = 0.03, 30
# The velocities after the first: β over the first's, the grid, and the least gain of a step.
_ROUNDS = {
    "fast": [(1.0, "half", 0.04, True)],
    "default": [(1.5, "full", 0.04, True)],
    "accurate": [(1.0, "half", 0.02, True), (1.0, "full", 0.02, True), (1.0, "full", 0.02, True)],
}
# β relative to that of lncc, by each distance's typical curvature.
_WEIGHTS = {"lncc": 1.0, "mi": 1.0, "ngf": 1.0, "ncc": 0.1}


def _shrinks(options: Options, longest: float) -> list[int]:
    """Return the levels' voxel sizes, coarsest first. longest: the scene's side, in voxels."""
    shrinks = [options.shrink]
    while "grid" in options.continuation and longest / (2 * shrinks[0]) >= _COARSEST_SIDE:
        shrinks.insert(0, 2 * shrinks[0])
    return shrinks


def recipe_for(
    options: Options, metric: str, longest: float, voxel: float, optimizer: str
) -> Recipe:
    """voxel: the finest voxel's side in the solver's unit of length."""
    shrinks = _shrinks(options, longest)
    recipe = (
        _paper(options, shrinks) if metric == "ssd" else _robust(options, metric, shrinks, longest)
    )
    levels = recipe.levels
    if "scale" in options.continuation:
        widths = [sigma for sigma in (8, 4, 2) if 8 * sigma * shrinks[0] < longest]
        levels = (
            *(replace(levels[0], sigma=sigma, search="", steps=5) for sigma in widths),
            *levels,
        )
    if options.solver in ("lbfgs", "descent"):
        levels = tuple(
            replace(level, steps=8 * level.steps, least_gain=level.least_gain / 10)
            for level in levels
        )
    model = recipe.regulariser.model if options.model == "auto" else options.model
    return replace(
        recipe,
        levels=levels,
        regulariser=replace(
            recipe.regulariser,
            model=model,
            beta_div=options.beta_div,
            length=T.get("len", 2) * voxel,
        ),
        settings=replace(
            recipe.settings,
            optimizer=optimizer,
            method=options.solver,
            preconditioner=options.preconditioner,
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
        decades = (
            range(1, math.ceil(-math.log10(beta) - 0.3)) if "beta" in options.continuation else []
        )
        levels = [
            Level(
                10.0**-k, shrinks[0] if k < 3 else shrinks[max(0, len(shrinks) - 3)], tolerance=0.1
            )
            for k in decades
        ]
        levels += [Level(beta, shrink, tolerance=T.get("ptol", 2e-2)) for shrink in shrinks[-3:-1]]
        levels += [Level(beta, shrinks[-1], tolerance=T.get("ftol", 5e-2))]
    bound = options.det_bound or (PAPER_DET_BOUND if beta is None else 0.0)
    return Recipe(
        "ssd",
        tuple(levels),
        Regulariser("h1-div", 1.0),
        Scheme(velocity_order=T.get("vo", 3), increment_order=T.get("io", 3)),
        settings,
        det_bound=bound,
    )


def _robust(options: Options, metric: str, shrinks: list[int], longest: float) -> Recipe:
    """A symmetric problem: one velocity through the coarse grids, then more composed with it."""
    beta = options.beta or T.get("beta", _BETA) * _WEIGHTS[metric]
    search = "up" if options.det_bound and options.beta is None else ""
    finest, half = shrinks[-1], shrinks[-2] if len(shrinks) > 1 else shrinks[-1]

    def level(factor: float, shrink: int, gain: float, fresh: bool = False) -> Level:
        krylov = T.get("kf", 5) if shrink == finest else T.get("kc", 8)
        return Level(
            factor * beta,
            shrink,
            T.get("sigma", 0.5),
            _MOST_STEPS,
            krylov,
            0.0,
            search,
            fresh,
            gain,
        )

    levels = [level(2, shrink, T.get("g0", 0.01)) for shrink in shrinks[:-2]] + [
        level(1, half, T.get("g1", 0.02))
    ]
    for factor, grid, gain, fresh in T.get("rounds", _ROUNDS[options.preset]):
        coarse = grid == "half" and longest / half >= _SMALL_IMAGE
        levels.append(level(factor, half if coarse else finest, gain, fresh))
    return Recipe(
        metric,
        tuple(levels),
        Regulariser("elastic", 1.0, bulk=T.get("bulk", 2)),
        Scheme(T.get("nt", 2), velocity_order=1, increment_order=1),
        Settings(forcing=0.2),
        symmetric=True,
        det_bound=options.det_bound or T.get("det", LEAST_DET),
        metric_options=T.get("mo", {}),
    )
