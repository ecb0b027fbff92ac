"""Turns a preset's table, the user's options and the image's size into the solver's schedule."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from claire_py.fields.space import Space
from claire_py.geometry import Grid
from claire_py.options import Options
from claire_py.pipeline.presets import (
    FLEXIBLE_METRICS,
    QUADRATIC,
    SMOOTH,
    SMOOTH_METRICS,
    SMOOTHED,
    YIELDING,
    Family,
    MetricScale,
    Row,
)
from claire_py.solver.characteristics import Scheme
from claire_py.solver.regularisers import Regulariser
from claire_py.solver.schedule import Level, Schedule
from claire_py.solver.stopping import Settings

PAPER_DET_BOUND = 0.25
LEAST_DET = 0.02
"""Without --det-bound, det J is kept above this and below its inverse, which rules out folds."""

TRIAL_VOXELS = {2: 40_000, 3: 100_000}
"""The size of an image, in 2D and 3D, that shows its shapes but is solved in a moment."""

SCHEME = Scheme(2, velocity_order=1, increment_order=1)
"""Of every metric but `ssd`: each image takes one time step, and is read by cubic interpolation."""

_NO_DETAIL = 1 / 16  # A smoothing length. Beyond it, a second velocity would change nothing.
_FORCING = 0.2  # A few Krylov steps reach it, and a level ends long before more would pay.
_LEAST_LAST_SIDE = 64  # Voxels. A shorter grid holds too little detail to end on.
_LEAST_BENDING_VOXELS = 2  # A grid holds no shorter wave.
_MOST_STEPS, _MOST_STEPS_IN_A_TRIAL = 30, 10  # A trial need only show the trend.
_FIRST_ORDER_PATIENCE = 8, 10  # Such solvers take so many times the steps, for so much less gain.
_FIRST_BETA = 0.1  # Of the paper's search, which seldom breaks the det bound with it.
_ON_THE_WAY, _ON_A_COARSE_GRID = 0.1, 2e-2  # Tolerances: a β in passing needs less than the last.
_SCALE_SIGMAS, _SCALE_STEPS = (8, 4, 2), 5  # Of --continuation scale.
_LEAST_SIGMAS = 8  # Along the image, or smoothing leaves no shape.
_OCTAVE_SLACK = 0.2  # So little more than an octave is not worth a level of its own.


@dataclass(frozen=True)
class ModelChoice:
    """model: the regulariser. length: over the longest side; shorter waves are resisted."""

    metric: str
    model: str = ""
    length: float = 0.0

    @property
    def smooth(self) -> bool:
        """Whether the map can hold no fine detail, so that one velocity is all that it needs."""
        return self.metric in SMOOTH_METRICS or self.length > _NO_DETAIL


def usual_model(metric: str, options: Options, may_yield: bool = True) -> str:
    if options.model != "auto":
        return options.model
    if metric == "lncc" and may_yield:
        return "yielding"
    return "h1-div" if metric == "ssd" else "elastic"


def _preset(choice: ModelChoice) -> tuple[Family, MetricScale]:
    if choice.metric == "ssd":  # It has the paper's levels, and takes only sizes from here.
        return QUADRATIC, FLEXIBLE_METRICS["lncc"]
    if choice.metric not in FLEXIBLE_METRICS:
        return SMOOTH, SMOOTH_METRICS[choice.metric]
    yielding = SMOOTHED if choice.smooth else YIELDING
    return yielding if choice.model == "yielding" else QUADRATIC, FLEXIBLE_METRICS[choice.metric]


def usual_beta(choice: ModelChoice) -> float:
    """Return that with which the first velocity ends."""
    family, scale = _preset(choice)
    return 1.0 if choice.metric == "ssd" else scale.beta * family.tables["trial"][-1].beta


def bending_length(choice: ModelChoice, space: Space) -> float:
    voxels = max(_preset(choice)[1].length, choice.length) * _side(space.grid)
    return max(_LEAST_BENDING_VOXELS, voxels) * space.voxel


def balance(metric: str, choice: ModelChoice) -> float:
    """Return the weight of a metric in a problem that is set up for another.

    It is held as firmly as it would be alone, or more, since it lacks its own smoothness there.
    """
    if metric == choice.metric:
        return 1.0
    return min(1.0, usual_beta(choice) / usual_beta(ModelChoice(metric)))


def finest_shrink(options: Options) -> int:
    """Return the size of the voxels on which the last velocity is found, in the image's own."""
    return options.shrink * YIELDING.tables[options.preset][-1].shrink


def _side(grid: Grid) -> float:
    return grid.longest_side / grid.finest_spacing


def _shrinks(family: Family, options: Options, grid: Grid) -> list[int]:
    """Return those of the grids that the image is long enough for, over --shrink."""
    shrinks, side = [1], _side(grid) / options.shrink
    while "grid" in options.continuation and side / (2 * shrinks[0]) >= family.coarsest_side:
        shrinks.insert(0, 2 * shrinks[0])
    return shrinks


def _on_grids(rows: Sequence[Row], shrinks: Sequence[int]) -> list[Row]:
    """Repeat the first row on the coarser of these grids, and leave out the rows on others."""
    coarser = [rows[0]._replace(shrink=shrink) for shrink in shrinks if shrink > rows[0].shrink]
    return coarser + [row for row in rows if row.shrink in shrinks]


def rows_for(family: Family, preset: str, side: float, shrinks: Sequence[int]) -> list[Row]:
    """Return a table as it applies to an image of so many voxels along its longest side."""
    rows, sigma = list(family.tables[preset]), family.full_sigma
    small = 2 not in shrinks or side / 2 < family.shortest_side
    if rows[-1].shrink > 1 and (small or side / rows[-1].shrink < _LEAST_LAST_SIDE):
        if rows[-1].velocity > 1:
            rows[-1] = rows[-1]._replace(shrink=1, sigma=sigma)
        else:
            rows = list(family.tables["default"])
    if small:
        # The first velocity goes one grid further, and a third would find no more detail.
        finer = [
            row._replace(shrink=row.shrink // 2)
            if row.shrink > 2
            else row._replace(shrink=1, sigma=sigma, krylov_steps=family.full_krylov_steps)
            for row in rows
            if row.velocity == 1 and row.shrink > 1
        ]
        rows = finer + [row for row in rows if row.velocity > 1 or not finer][:1]
    return _on_grids(rows, shrinks)


def _levels(
    rows: Sequence[Row], options: Options, choice: ModelChoice, grid: Grid, steps: int
) -> list[Level]:
    """--beta is that of the last row."""
    scale, axes = _preset(choice)[1], len(grid.axes)
    factor = options.beta / rows[-1].beta if options.beta else scale.beta
    trial_shrink, levels = max(1, grid.size / TRIAL_VOXELS[axes]) ** (1 / axes), []
    for before, row in zip([rows[0], *rows], rows, strict=False):
        shrink = options.shrink * row.shrink
        level = Level(
            factor * row.beta * max(1, shrink / trial_shrink) ** scale.stiffening,
            shrink,
            sigma=row.sigma,
            steps=steps,
            krylov_steps=row.krylov_steps,
            tolerance=0.0,
            fresh=row.velocity > before.velocity,
            least_gain=scale.gain * row.least_gain,
            least_strain=row.least_strain,
        )
        if choice.model == "yielding":
            # A map whose detail is in doubt stays stiff under a slight strain, as noise gives.
            soft = choice.smooth or not choice.length
            level = replace(level, bulk=row.bulk)
            level = replace(level, yield_strain=row.yield_strain) if soft else level
        levels.append(level)
    return levels


def _paper_levels(options: Options, shrinks: list[int]) -> list[Level]:
    """CLAIRE as published, with most of the way to the final β taken on coarse grids."""
    beta, quarter, half = options.beta, shrinks[-3:][0], shrinks[-2:][0]
    if beta is None:
        levels = [Level(_FIRST_BETA, shrink) for shrink in shrinks if shrink > half]
        levels += [Level(_FIRST_BETA, half, search="down")]
        return levels + [
            Level(_FIRST_BETA, shrink, search="up") for shrink in shrinks if shrink < half
        ]
    decades = range(1, math.ceil(-math.log10(2 * beta))) if "beta" in options.continuation else []
    levels = [
        Level(10.0**-k, shrinks[0] if k < 3 else quarter, tolerance=_ON_THE_WAY) for k in decades
    ]
    levels += [Level(beta, shrink, tolerance=_ON_A_COARSE_GRID) for shrink in shrinks[-3:-1]]
    return [*levels, Level(beta, shrinks[-1])]


def _schedule(levels: list[Level], options: Options, choice: ModelChoice, space: Space) -> Schedule:
    if options.solver in ("lbfgs", "descent"):
        more, less = _FIRST_ORDER_PATIENCE
        levels = [
            replace(one, steps=more * one.steps, least_gain=one.least_gain / less) for one in levels
        ]
    length, bending = bending_length(choice, space), choice.length * 2 * math.pi
    regulariser = Regulariser(choice.model, 1.0, options.beta_div, length, bending=bending)
    optimizer = "tao" if options.optimizer == "tao" else "builtin"
    settings = Settings(
        optimizer, options.solver, preconditioner=options.preconditioner, coarse_hessian="auto"
    )
    common = Schedule(choice.metric, tuple(levels), regulariser)
    if choice.metric == "ssd":
        bound = options.det_bound or (PAPER_DET_BOUND if options.beta is None else 0.0)
        settings = replace(settings, least_steps=1)
        return replace(common, scheme=Scheme(increment_order=1), settings=settings, det_bound=bound)
    return replace(
        common,
        scheme=SCHEME,
        settings=replace(settings, forcing=_FORCING),
        symmetric=True,
        det_bound=options.det_bound or LEAST_DET,
        refinement=_preset(choice)[0].refinement,
    )


def schedule_for(
    options: Options, choice: ModelChoice, space: Space, oversampling: float = 1.0
) -> Schedule:
    """oversampling: how many times as large as usual the last velocity's voxels may be."""
    family, grid = _preset(choice)[0], space.grid
    shrinks, search = _shrinks(family, options, grid), options.det_bound and not options.beta
    if choice.metric == "ssd":
        levels = _paper_levels(options, [options.shrink * shrink for shrink in shrinks])
    else:
        rows = rows_for(family, options.preset, _side(grid) / options.shrink, shrinks)
        levels = _levels(rows, options, choice, grid, _MOST_STEPS)
        levels = [replace(one, search="up") for one in levels] if search else levels
    if levels[-1].fresh and options.shrink < levels[-2].shrink:
        least = oversampling * levels[-1].shrink
        levels = [replace(one, shrink=max(one.shrink, least)) for one in levels]
    if "scale" in options.continuation:
        widths = [
            sigma
            for sigma in _SCALE_SIGMAS
            if _LEAST_SIGMAS * sigma * levels[0].shrink < _side(grid)
        ]
        levels = [
            replace(levels[0], sigma=sigma, search="", steps=_SCALE_STEPS) for sigma in widths
        ] + levels
    keeps_best = choice.smooth and not (search or options.beta)
    return replace(_schedule(levels, options, choice, space), keeps_best=keeps_best)


def trial_schedule(choice: ModelChoice, space: Space) -> Schedule:
    """Return that of a short solve for the first velocity, which leaves out the finest detail."""
    family, options, grid = _preset(choice)[0], Options(shrink=2), space.grid
    if choice.metric == "ssd":
        return schedule_for(options, choice, space)
    rows = _on_grids(family.tables["trial"], _shrinks(family, options, grid))
    levels = _levels(rows, options, choice, grid, _MOST_STEPS_IN_A_TRIAL)
    return _schedule(levels, options, choice, space)


def tile_schedule(options: Options, metric: str, space: Space, coarseness: float) -> Schedule:
    """Return that of a further velocity, for a map that was found on voxels so much larger."""
    choice, options = ModelChoice(metric, usual_model(metric, options)), replace(options, shrink=1)
    halvings = (
        math.ceil(math.log2(coarseness) - _OCTAVE_SLACK) if "grid" in options.continuation else 0
    )
    shrinks = [2**n for n in reversed(range(max(1, halvings)))]
    rows = _on_grids(_preset(choice)[0].tables["tiles"], shrinks)
    return _schedule(
        _levels(rows, options, choice, space.grid, _MOST_STEPS), options, choice, space
    )
