"""Turns options into the diffeomorphic solver's recipe. These defaults serve all data."""

import math
from dataclasses import replace
from typing import NamedTuple

from claire_py.diffeo.recipe import Level, Recipe
from claire_py.diffeo.settings import Settings
from claire_py.options import Options
from claire_py.spectral.regularisation import Regulariser
from claire_py.transport.flow import Scheme

PAPER_DET_BOUND = 0.25
LEAST_DET = 0.02
"""Without --det-bound, det J is kept above this and below its inverse, which rules out folds."""

_COARSEST_SIDE = 28
_LEAST_HALVED_SIDE = 64  # Half of a smaller image holds too little detail to end on.
_MOST_STEPS = 30


class _Character(NamedTuple):
    """length: over the longest side; below it the regulariser is of second order.
    patience: divides the least gain, for a distance of which little can be removed.
    composes: the distance is trusted in detail, so that further velocities help.
    stiffening: β grows with this power of the voxel size, if coarse images mislead the distance.
    """

    beta: float
    length: float
    patience: float
    composes: bool
    stiffening: int = 0


_CHARACTERS = {
    "ssd": _Character(1.0, 1 / 150, 1, False),
    "lncc": _Character(0.03, 1 / 150, 1, True),
    "ncc": _Character(0.003, 1 / 150, 1, True),
    "ngf": _Character(0.01, 1 / 8, 50, False),
    "mi": _Character(1.0, 1 / 50, 100, False, 3),
}
# The velocities after the first: β over the first's, whether on the finest grid, the least gain.
_ROUNDS = {
    "fast": [(3.0, False, 0.04)],
    "default": [(3.0, True, 0.04)],
    "accurate": [(1.0, False, 0.02), (1.0, True, 0.03), (1.0, True, 0.03)],
}


def recipe_for(
    options: Options, metric: str, longest: float, voxel: float, optimizer: str
) -> Recipe:
    """longest: the scene's longest side, in voxels. voxel: its size in the solver's unit."""
    shrinks = [options.shrink]
    while "grid" in options.continuation and longest / (2 * shrinks[0]) >= _COARSEST_SIDE:
        shrinks.insert(0, 2 * shrinks[0])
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
            replace(one, steps=8 * one.steps, least_gain=one.least_gain / 10) for one in levels
        )
    model = recipe.regulariser.model if options.model == "auto" else options.model
    return replace(
        recipe,
        levels=levels,
        regulariser=Regulariser(
            model, 1.0, options.beta_div, max(2, _CHARACTERS[metric].length * longest) * voxel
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
    beta, quarter, half = options.beta, shrinks[-3:][0], shrinks[-2:][0]
    if beta is None:
        levels = [Level(0.1, shrink) for shrink in shrinks if shrink > half]
        levels += [Level(0.1, half, search="down")]
        levels += [Level(0.1, shrink, search="up") for shrink in shrinks if shrink < half]
    else:
        decades = (
            range(1, math.ceil(-math.log10(beta) - 0.3)) if "beta" in options.continuation else []
        )
        levels = [Level(10.0**-k, shrinks[0] if k < 3 else quarter, tolerance=0.1) for k in decades]
        levels += [Level(beta, shrink, tolerance=2e-2) for shrink in shrinks[-3:-1]]
        levels += [Level(beta, shrinks[-1])]
    bound = options.det_bound or (PAPER_DET_BOUND if beta is None else 0.0)
    scheme, settings = Scheme(increment_order=1), Settings(least_steps=1)
    return Recipe(
        "ssd", tuple(levels), Regulariser("h1-div", 1.0), scheme, settings, det_bound=bound
    )


def _robust(options: Options, metric: str, shrinks: list[int], longest: float) -> Recipe:
    """A symmetric problem: one velocity through the coarse grids, then more composed with it."""
    character, finest, half = _CHARACTERS[metric], shrinks[-1], shrinks[-2:][0]
    search = "up" if options.det_bound and options.beta is None else ""
    too_coarse = longest / half < _LEAST_HALVED_SIDE
    rounds = [(factor, full or too_coarse, gain) for factor, full, gain in _ROUNDS[options.preset]]
    if not character.composes:  # The one velocity is refined instead.
        rounds = [(1.0, True, gain) for _, full, gain in rounds[-1:] if full]
    beta = options.beta / (rounds[-1][0] if rounds else 1) if options.beta else character.beta

    def level(factor: float, shrink: int, gain: float, fresh: bool = False) -> Level:
        return Level(
            factor * beta * max(1, shrink / half) ** character.stiffening,
            shrink,
            sigma=0.5,
            steps=_MOST_STEPS,
            krylov_steps=5 if shrink == finest else 8,
            tolerance=0.0,
            search=search,
            fresh=fresh,
            least_gain=gain / character.patience,
        )

    levels = [*(level(2, shrink, 0.01) for shrink in shrinks[:-2]), level(1, half, 0.02)]
    for factor, full, gain in rounds:
        levels.append(level(factor, finest if full else half, gain, character.composes))
    return Recipe(
        metric,
        tuple(levels),
        Regulariser("elastic", 1.0),
        Scheme(2, velocity_order=1, increment_order=1),
        Settings(forcing=0.2),
        symmetric=True,
        det_bound=options.det_bound or LEAST_DET,
    )
