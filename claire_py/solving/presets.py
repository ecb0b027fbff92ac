"""Turns options into the diffeomorphic solver's recipe. These defaults serve all data."""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

from claire_py.diffeo.recipe import Level, Recipe
from claire_py.diffeo.settings import Settings
from claire_py.geometry import Grid
from claire_py.options import Options
from claire_py.spectral.regularisation import Regulariser
from claire_py.spectral.space import Space
from claire_py.transport.flow import Scheme

PAPER_DET_BOUND = 0.25
LEAST_DET = 0.02
"""Without --det-bound, det J is kept above this and below its inverse, which rules out folds."""

TRIAL_CELLS = {2: 40_000, 3: 100_000}
"""The size of an image, in 2D and 3D, that shows its shapes but is solved in a moment."""

_LEAST_HALVED_SIDE = 64  # Half of a smaller image holds too little detail to end on.
_MOST_STEPS, _MOST_STEPS_IN_A_TRIAL = 30, 10


class Manner(NamedTuple):
    """How the images are to be matched. stiffness: multiplies the metric's usual β.

    cautious: they differ in more than shape, so the map is smooth, and the blocks must bear it out.
    """

    metric: str
    model: str
    stiffness: float = 1.0
    cautious: bool = False


def usual_model(metric: str, options: Options, may_yield: bool = True) -> str:
    if options.model != "auto":
        return options.model
    if metric == "lncc" and may_yield:
        return "yielding"
    return "h1-div" if metric == "ssd" else "elastic"


class _Character(NamedTuple):
    """length: over the longest side; below it the elastic regulariser is of second order.
    patience: divides the least gain, for a distance of which little can be removed.
    later: multiplies β for further velocities, which help if the distance is trusted in detail.
    stiffening: β grows with this power of the voxel size, if coarse images mislead the distance.
    """

    beta: float
    length: float
    patience: float
    later: float | None
    stiffening: int = 0


_CHARACTERS = {
    "ssd": _Character(1.0, 1 / 150, 1, None),
    "lncc": _Character(0.03, 1 / 150, 1, 3),
    "ncc": _Character(0.003, 1 / 150, 1, 3),
    "ngf": _Character(0.01, 1 / 8, 50, None),
    "mi": _Character(1.0, 1 / 50, 100, None, 3),
}
_CAUTIOUS_CORRELATION = _Character(0.1, 1 / 8, 5, None)


def _character(manner: Manner) -> _Character:
    character = _CHARACTERS[manner.metric]
    if character.later and manner.cautious:
        return _CAUTIOUS_CORRELATION
    if character.later and manner.model == "yielding":
        return character._replace(beta=character.beta * 10 / 3, later=0.9)
    return character


def usual_beta(manner: Manner) -> float:
    return manner.stiffness * _character(manner).beta


def bending_length(manner: Manner, space: Space) -> float:
    longest = space.grid.longest_side / space.grid.finest_spacing
    return max(2, _character(manner).length * longest) * space.voxel


def balance(metric: str, manner: Manner) -> float:
    """Return the weight of a metric in a problem that is set up for another.

    It is held as firmly as it would be alone, or more, since it lacks its own smoothness there.
    """
    if metric == manner.metric:
        return 1.0
    return min(1.0, usual_beta(manner) / _CHARACTERS[metric].beta)


class _Pace(NamedTuple):
    """least_sides: in voxels. coarse_factor: of β, below half resolution.

    The sequences go from the coarse grids to half resolution, and on to the finest grid.
    later: for a further velocity, the factors of its β and its least gain, and its Krylov steps.
    lingering: the least gain falls with this power of the voxel size, as coarse steps cost little.
    """

    least_sides: tuple[int, int]
    coarse_factor: float
    gains: tuple[float, float]
    sigmas: tuple[float, float, float]
    krylov_steps: tuple[int, int, int]
    later: tuple[float, float, int] | None = None
    lingering: int = 0


_SPECTRAL_PACE = _Pace((28, 28), 2.0, (0.01, 0.02), (0.5, 0.5, 0.5), (8, 8, 5))
# It resists bending alike on every grid, so it can start on a coarser and a sharper one.
# A sliding border sharpens only a little with each step, and coarse steps are cheap.
_YIELDING_PACE = _Pace((14, 40), 1.0, (0.002, 0.008), (0.35, 0.35, 0.0), (10, 5, 3))
_BRISK_PACE = _YIELDING_PACE._replace(later=(2 / 3, 4, 4), lingering=2)
_YIELDING_PACES = {
    "fast": _BRISK_PACE._replace(gains=(0.005, 0.02), krylov_steps=(8, 4, 3)),
    "default": _BRISK_PACE,
    "accurate": _YIELDING_PACE,
}
# The first velocity may change volumes freely, and the second takes back what it did not need.
# A third that took back as much again would lose overlap.
_YIELDING_BULKS = 0.15, 1.5, 0.7


def _pace(manner: Manner, options: Options, trial: bool) -> _Pace:
    if manner.model != "yielding":
        return _SPECTRAL_PACE
    return _YIELDING_PACE if trial else _YIELDING_PACES[options.preset]


class _Round(NamedTuple):
    """A velocity after the first. full: on the finest grid, and not at half resolution."""

    full: bool
    least_gain: float
    least_strain: float = 0.0


_ROUNDS = {"fast": [_Round(False, 0.025)], "default": [_Round(True, 0.05)]}
# Where the shapes differed little, what remains is noise, which more velocities would follow.
_ROUNDS["accurate"] = [*_ROUNDS["default"], _Round(True, 0.03, 0.5)]


def recipe_for(
    options: Options,
    manner: Manner,
    space: Space,
    optimizer: str,
    trial: bool = False,
    last: float = 1.0,
) -> Recipe:
    """trial: find only the first velocity, on the space's own grid.

    last: how many times as large as usual the voxels of the last velocity may be.
    """
    grid, pace = space.grid, _pace(manner, options, trial)
    longest, shrinks = grid.longest_side / grid.finest_spacing, [options.shrink]
    while "grid" in options.continuation and longest / (2 * shrinks[0]) >= pace.least_sides[0]:
        shrinks.insert(0, 2 * shrinks[0])
    recipe = (
        _paper(options, shrinks)
        if manner.metric == "ssd"
        else _robust(options, manner, shrinks, grid, trial)
    )
    levels = recipe.levels
    if levels[-1].fresh and options.shrink < levels[-2].shrink:
        least = last * levels[-1].shrink
        levels = tuple(replace(one, shrink=max(one.shrink, least)) for one in levels)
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
    return replace(
        recipe,
        levels=levels,
        regulariser=Regulariser(manner.model, 1.0, options.beta_div, bending_length(manner, space)),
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


def _robust(
    options: Options, manner: Manner, shrinks: list[int], grid: Grid, trial: bool
) -> Recipe:
    """A symmetric problem: one velocity through the coarse grids, then more composed with it."""
    character, pace, axes = _character(manner), _pace(manner, options, trial), len(grid.axes)
    longest, finest, half = grid.longest_side / grid.finest_spacing, shrinks[-1], shrinks[-2:][0]
    if trial or longest / half < pace.least_sides[1]:
        half = finest
    telling = max(1, grid.size / TRIAL_CELLS[axes]) ** (1 / axes)
    search = "up" if options.det_bound and options.beta is None else ""
    too_coarse = longest / half < _LEAST_HALVED_SIDE
    rounds, later = [] if trial else _ROUNDS[options.preset], character.later or 1
    if not character.later:  # The one velocity is refined instead.
        rounds = [_Round(True, 0.04) for last in rounds[-1:] if last.full or too_coarse]
    elif half == finest:  # Two velocities have had all the detail that there is.
        rounds = rounds[:1]
    hasty = pace.later if character.later else None
    later *= hasty[0] if hasty else 1
    beta = options.beta / later if options.beta else usual_beta(manner)

    def level(factor: float, shrink: int, gain: float) -> Level:
        grade = 2 if shrink == finest else int(shrink == half)
        return Level(
            factor * beta * max(1, shrink / telling) ** character.stiffening,
            shrink,
            sigma=pace.sigmas[grade],
            steps=_MOST_STEPS_IN_A_TRIAL if trial else _MOST_STEPS,
            krylov_steps=pace.krylov_steps[1 if trial else grade],
            tolerance=0.0,
            search=search,
            least_gain=gain / character.patience,
        )

    levels = [
        level(pace.coarse_factor, shrink, pace.gains[0] * (2 * half / shrink) ** pace.lingering)
        for shrink in shrinks
        if shrink > half
    ]
    levels.append(level(1, half, pace.gains[1]))
    for full, gain, strain in rounds:
        found = level(later, finest if full or too_coarse else half, gain)
        if hasty:
            found = replace(found, least_gain=hasty[1] * gain, krylov_steps=hasty[2])
        levels.append(replace(found, fresh=bool(character.later), least_strain=strain))
    if manner.model == "yielding":
        numbers = itertools.accumulate(int(one.fresh) for one in levels)
        levels = [
            replace(one, bulk=_YIELDING_BULKS[number])
            for one, number in zip(levels, numbers, strict=True)
        ]
    return Recipe(
        manner.metric,
        tuple(levels),
        Regulariser(manner.model, 1.0),
        Scheme(2, velocity_order=1, increment_order=1),
        Settings(forcing=0.2),
        symmetric=True,
        det_bound=options.det_bound or LEAST_DET,
        cautious=manner.cautious and not (character.later or search or trial),
    )


def finest_shrink(options: Options) -> int:
    """Return the size of the voxels on which the last velocity is found, in the image's own."""
    return options.shrink * (1 if _ROUNDS[options.preset][-1].full else 2)


def tile_recipe(
    options: Options, metric: str, space: Space, optimizer: str, coarseness: float
) -> Recipe:
    """Return that of a further velocity, for a map that was found on voxels so much larger."""
    manner = Manner(metric, usual_model(metric, options))
    options = replace(options, shrink=1, preset="default")
    whole = recipe_for(options, manner, space, optimizer)
    last = replace(whole.levels[-1], shrink=1, search="", fresh=False)
    last = replace(last, bulk=_YIELDING_BULKS[-1]) if manner.model == "yielding" else last
    halvings = math.ceil(math.log2(coarseness) - 0.2) if "grid" in options.continuation else 0
    sigma = _pace(manner, options, False).sigmas[1]
    coarser = (replace(last, shrink=2**n, sigma=sigma) for n in range(halvings - 1, 0, -1))
    return replace(whole, levels=(*coarser, last))
