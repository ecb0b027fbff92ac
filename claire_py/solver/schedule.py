"""What a registration is to solve: the model, and the levels of its continuation (§3.6)."""

import math
from dataclasses import dataclass, field, replace

from claire_py.solver.characteristics import Scheme
from claire_py.solver.regularisers import Regulariser
from claire_py.solver.stopping import Settings

# With a larger β, or fewer voxels, coarse solves cost what they save.
_STIFF_BETA, _LARGE_GRID = 3e-3, 1_000_000
_DEARER = 2  # A step with two levels costs so many times as much, and must gain that too.


@dataclass(frozen=True)
class Level:
    """One problem of the continuation. Checkpoints store these fields by name.

    shrink: the size of its voxels, in finest voxels. sigma: image smoothing, in its own voxels.
    search: "down" seeks the least β that holds the det bound; "up" only raises β.
    fresh: keep the velocity so far as it is, and find another to compose with it.
    least_gain: stop when a step lowers the objective by a smaller fraction.
    least_strain: skip this level unless the velocities so far strain that much.
    bulk, yield_strain: those of the yielding regulariser.
    """

    beta: float
    shrink: float = 1.0
    sigma: float | tuple[float, ...] = 1.0
    steps: int = 50
    krylov_steps: int = 50
    tolerance: float = 5e-2
    search: str = ""
    fresh: bool = False
    least_gain: float = 0.0
    least_strain: float = 0.0
    bulk: float = Regulariser.bulk
    yield_strain: float = Regulariser.yield_strain


@dataclass(frozen=True)
class BetaSearch:
    """β falls tenfold down to `floor`; then bisection narrows good / bad β to `resolution`."""

    floor: float = 1e-4
    resolution: float = 1.5
    raises: int = 2


@dataclass(frozen=True)
class Refinement:
    """How the problem for a later velocity differs from that for the first.

    softened: the regulariser gives way where the earlier velocities have strained the image.
    robust: local correlation is `RobustLncc`. local_hessian: as in `Problem`.
    """

    softened: bool = False
    robust: bool = False
    local_hessian: bool = False


@dataclass(frozen=True)
class Schedule:
    """det_bound: what the search keeps det J above, and 1 / det J too. 0 holds nothing.
    keeps_best: end with the level that the validator finds best, or with no velocity if that is.
    """

    metric: str
    levels: tuple[Level, ...]
    regulariser: Regulariser
    scheme: Scheme = field(default_factory=Scheme)
    settings: Settings = field(default_factory=Settings)
    symmetric: bool = False
    det_bound: float = 0.0
    search: BetaSearch = field(default_factory=BetaSearch)
    reference_at_start: bool = False
    keeps_best: bool = False
    refinement: Refinement = Refinement()

    def on(self, level: Level, voxels: int, beta_before: float) -> "Schedule":
        """Return it with a level's own settings. beta_before: of the solve that it starts from.

        Two levels pay for `ssd` on large grids. Where the long waves are still unsolved, they
        need the paper's coarse Hessian, and then leave so few products on the fine grid that those
        can afford to be exact. Near a solution, the one without transport does as well.
        """
        chosen, solved = self.settings.preconditioner, beta_before < 2 * level.beta
        if chosen == "auto":
            large = self.metric == "ssd" and voxels >= _LARGE_GRID
            pays = self.settings.method == "gauss-newton" and (solved or level.beta <= _STIFF_BETA)
            chosen = "two-level" if large and pays else "shifted"
        coarse = self.settings.coarse_hessian
        if coarse == "auto":
            coarse = "rediscretised" if self.metric == "ssd" and not solved else "zero-velocity"
        two = chosen == "two-level"
        settings = replace(
            self.settings,
            steps=level.steps,
            krylov_steps=level.krylov_steps,
            tolerance=level.tolerance,
            least_gain=level.least_gain * (_DEARER if two else 1),
            preconditioner=chosen,
            coarse_hessian=coarse,
        )
        exact = two and coarse == "rediscretised"
        scheme = replace(self.scheme, increment_order=3) if exact else self.scheme
        return replace(self, settings=settings, scheme=scheme)

    def finest_preconditioner(self, voxels: int) -> str:
        """Return the dearest that a level on the finest grid, of so many voxels, may take."""
        chosen, before = set(), math.inf
        for level in self.levels:
            least = replace(level, beta=self.search.floor) if level.search == "down" else level
            if level.shrink == self.levels[-1].shrink:
                chosen.add(self.on(least, voxels, before).settings.preconditioner)
            before = least.beta
        return "two-level" if "two-level" in chosen else chosen.pop()
