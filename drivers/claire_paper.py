"""The experiments of Mang et al. (2019), sections 4.3 to 4.6."""

import itertools

from common import C2, experiments, ours, row, table
from datasets import NIREP, PAIRS
from scoring import score

from claire_py.io.reading import open_image
from claire_py.runtime.heap import keep_freed_memory
from claire_py.runtime.run import running
from claire_py.solver import synthetic
from claire_py.solver.characteristics import Scheme
from claire_py.solver.continuation import Continuation
from claire_py.solver.images import ImageTerm, SolverImages
from claire_py.solver.regularisers import Regulariser
from claire_py.solver.schedule import Level, Schedule
from claire_py.solver.stopping import Settings

COLUMNS = (
    "steps",
    "products",
    "coarse_products",
    "relative_mismatch",
    "relative_gradient",
    "seconds",
)
PRECONDITIONERS = {
    "spectral": {"preconditioner": "spectral"},
    "shifted": {},
    "spectral-cubic": {"preconditioner": "spectral", "increment_order": 3},
    "two-level": {"preconditioner": "two-level"},
    "zero-velocity": {"preconditioner": "two-level", "coarse_hessian": "zero-velocity"},
    "chebyshev": {"preconditioner": "two-level", "coarse_solver": "chebyshev", "coarse_steps": 10},
}


def images_of(problem, world):
    """A size gives the synthetic problem; a NIREP subject is taken whole, as the paper does."""
    if isinstance(problem, int):
        return synthetic.images(synthetic.cube((problem,) * 3, world))
    images = [
        open_image(path, world).grey(world)
        for path in (NIREP[problem].fixed, NIREP[problem].moving)
    ]
    space = synthetic.periodic_space(images[0].grid, world)
    fixed, moving = (synthetic.stretched(one.holding(one.local[None])) for one in images)
    return SolverImages(space, space.grid, (ImageTerm(fixed, moving),), periodic=True)


def solve(problem, beta, steps=50, increment_order=1, **settings):
    """The products interpolate linearly, as those of `register` do, unless there are two levels."""
    with running() as run:
        keep_freed_memory(True)
        schedule = Schedule(
            "ssd",
            (
                Level(
                    float(beta), steps=steps, tolerance=1e-2 if isinstance(problem, int) else 5e-2
                ),
            ),
            Regulariser("h1-div", 1),
            Scheme(increment_order=increment_order),
            settings=Settings(**settings),
        )
        solver = Continuation(images_of(problem, run.world), schedule)
        solver.run()
    return [solver.state.history[0][key] for key in COLUMNS]


def preconditioners(beta="1e-3", names="spectral,shifted,two-level,chebyshev", *problems):
    """BETA NAMES PROBLEMS (4.3, 4.4): Gauss-Newton on the fine grid alone."""
    table("Problem", "Preconditioner", *COLUMNS)
    for problem in problems or (64, 128, 256, "na02"):
        for name in names.split(","):
            row(problem, name, *solve(problem, beta, **PRECONDITIONERS[name]))


def two_levels(turns=2, *names):
    """TURNS PROBLEMS: the diffeo stage of whole commands, with one level and with two."""
    na02, na10, s02 = (
        ("register", pair.fixed, pair.moving)
        for pair in (NIREP["na02"], NIREP["na10"], PAIRS["s02-s01"])
    )
    # Where auto takes two levels, it does so only on the grids that repay them.
    problems = {
        "C1-na02": ("auto", *na02, *C2[:5], "9.72e-3"),
        "C2-na02": ("auto", *na02, *C2),
        "C2-na10": ("auto", *na10, *C2),
        "synthetic-128": ("auto", "synthetic", 128),
        "synthetic-256": ("auto", "synthetic", 256),
        "lncc-s02": ("two-level", *s02),
    }
    table("Problem", "Preconditioner", "Seconds", "Products on the finest grid", "Objective")
    for name in names or problems:
        rival, *words = problems[name]
        runs = {"shifted": [], rival: []}
        for _, kind in itertools.product(range(turns), runs):
            stage = ours("paper", *words, "--preconditioner", kind)["stages"][-1]
            finest = stage["levels"][-1]["shape"]
            products = sum(one["products"] for one in stage["levels"] if one["shape"] == finest)
            runs[kind].append((stage["seconds"], products, stage["objective"]))
        for kind, found in runs.items():
            row(name, kind, *min(found))


def newton(problem="na02", beta="1e-2"):
    """PROBLEM BETA (4.4): second-order against first-order methods."""
    table("Method", *COLUMNS)
    for method in ("gauss-newton", "newton", "lbfgs", "descent"):
        row(
            method,
            *solve(problem, beta, method=method, preconditioner="spectral", increment_order=3),
        )


def time_to_solution(name="na02"):
    """SUBJECT (4.5): each kind of continuation, down to the weight of C2."""
    table("Continuation", "Seconds", "Newton steps", "Products", "Relative mismatch")
    for kinds in ("beta,grid", "grid", "beta", "scale", "none"):
        report = ours(
            "paper", "register", NIREP[name].fixed, NIREP[name].moving, *C2, "--continuation", kinds
        )
        row(
            kinds,
            *(
                report[key]
                for key in ("seconds", "newton_iterations", "hessian_matvecs", "relative_mismatch")
            ),
        )


def quality(configurations="C1,C2", *names):
    """CONFIGURATIONS SUBJECTS (4.6): overlap at the paper's two weights."""
    table("Subject", "Configuration", "Union Dice", "Relative mismatch", "Folded voxels", "Seconds")
    for name in names or NIREP:
        for configuration in configurations.split(","):
            beta = {"C1": "9.72e-3", "C2": "5.5e-4"}[configuration]
            report = ours("paper", "register", NIREP[name].fixed, NIREP[name].moving, *C2[:5], beta)
            dice = score(report["folder"] / "warp.nii.gz", NIREP[name])["dice_union"]
            row(
                name,
                configuration,
                dice,
                report["relative_mismatch"],
                report["folded_voxels"],
                report["seconds"],
            )


if __name__ == "__main__":
    experiments(__doc__, preconditioners, two_levels, newton, time_to_solution, quality)
