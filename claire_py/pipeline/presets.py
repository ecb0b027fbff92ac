"""Each preset of the diffeomorphic stage, as a table of levels. The same tables serve all data.

A row is one solve. Rows with the same `velocity` refine one velocity on ever finer grids; the next
velocity is found between the half-warped images, and composed with it. The first row repeats on
each coarser grid that the image is long enough for. `pipeline/schedules.py` applies the options.
"""

from typing import NamedTuple

from claire_py.solver.schedule import Refinement


class Row(NamedTuple):
    """The fields are those of `Level`, but for the velocity's number.

    Only `yielding` reads the bulk and the yield strain.
    """

    velocity: int
    shrink: int
    beta: float
    sigma: float
    krylov_steps: int
    least_gain: float
    bulk: float = 0.5
    yield_strain: float = 0.02
    least_strain: float = 0.0


class Family(NamedTuple):
    """tables: for each --preset; and for the short solves of a "trial", and for "tiles".

    coarsest_side: in voxels, the least on which to solve at all.
    shortest_side: the least on which to end the first velocity. On a smaller image, that velocity
    goes on to the full grid, where it takes `full_sigma` and `full_krylov_steps`.
    """

    tables: dict[str, tuple[Row, ...]]
    coarsest_side: int
    shortest_side: int
    full_sigma: float = 0.5
    full_krylov_steps: int = 5
    refinement: Refinement = Refinement()


# fmt: off

# Local correlation with the yielding regulariser, which most pairs get.
# - A sliding border sharpens only a little with each step, and coarse steps are cheap and decide
#   where large organs go. So their least gain is small.
# - Once those are in place, the first velocity yields at a larger strain. That makes it softer
#   under a slight one, such as atrophy gives.
# - The first velocity may change volumes freely, and the second takes back what it did not need.
# - Taking the first on to the full grid gains more than a third velocity, or more steps, would.
#   But where the strain is small, what remains is noise.
YIELDING = Family(
    {
        #   velocity, shrink, β, σ, Krylov steps, least gain, bulk, yield strain, least strain
        "fast": (
            Row(1, 16, 0.15, 0.35,  8, 0.0003125, 1.5),
            Row(1,  8, 0.12, 0.35,  8, 0.00125,   1.5),
            Row(1,  4, 0.1,  0.35,  8, 0.005,     1.0,  0.08),
            Row(1,  2, 0.07, 0.35,  4, 0.02,      0.15, 0.25),
            Row(2,  2, 0.06, 0.35,  4, 0.1,       1.5),
        ),
        "default": (
            Row(1, 16, 0.15, 0.35, 10, 0.000125,  1.5),
            Row(1,  8, 0.12, 0.35, 10, 0.0005,    1.5),
            Row(1,  4, 0.1,  0.35, 10, 0.002,     1.0,  0.08),
            Row(1,  2, 0.07, 0.35,  5, 0.008,     0.15, 0.25),
            Row(2,  1, 0.06, 0.0,   4, 0.2,       1.5),
        ),
        "accurate": (
            Row(1, 16, 0.15, 0.35, 10, 0.000125,  1.5),
            Row(1,  8, 0.12, 0.35, 10, 0.0005,    1.5),
            Row(1,  4, 0.1,  0.35, 10, 0.002,     1.0,  0.08),
            Row(1,  2, 0.07, 0.35,  5, 0.008,     0.15, 0.25),
            Row(1,  1, 0.06, 0.0,   4, 0.04,      0.15, 0.25, 0.5),
            Row(2,  1, 0.06, 0.0,   4, 0.2,       1.5),
        ),
        "trial": (
            Row(1,  2, 0.1,  0.35,  5, 0.002),
            Row(1,  1, 0.07, 0.35,  5, 0.008,     0.5,  0.15),
        ),
        "tiles": (
            Row(1,  2, 0.06, 0.35,  4, 0.2,       0.7),
            Row(1,  1, 0.06, 0.0,   4, 0.2,       0.7),
        ),
    },
    coarsest_side=14,
    shortest_side=40,
    full_sigma=0.0,
    full_krylov_steps=3,
    refinement=Refinement(softened=True, robust=True, local_hessian=True),
)

# The same for a map that is smooth. Its images share too little for very coarse grids to be right.
_IN_ONE_VELOCITY = (
    Row(1, 4, 0.1, 0.5, 8, 0.002, 2.0, 0.15),
    Row(1, 2, 0.1, 0.5, 8, 0.004, 2.0, 0.15),
    Row(1, 1, 0.1, 0.5, 5, 0.008, 2.0, 0.15),
)
SMOOTHED = Family(
    {
        "fast": _IN_ONE_VELOCITY[:2],
        "default": _IN_ONE_VELOCITY,
        "accurate": _IN_ONE_VELOCITY,
        "trial": (_IN_ONE_VELOCITY[1], _IN_ONE_VELOCITY[2]),
    },
    coarsest_side=28,
    shortest_side=28,
)

# Local correlation with a quadratic regulariser. Coarse grids are stiffer, since they cannot hold
# its bending length; and so are later velocities, which would otherwise follow noise.
QUADRATIC = Family(
    {
        "fast": (
            Row(1, 4, 0.06, 0.5, 8, 0.01),
            Row(1, 2, 0.03, 0.5, 8, 0.02),
            Row(2, 2, 0.09, 0.5, 8, 0.04),
        ),
        "default": (
            Row(1, 4, 0.06, 0.5, 8, 0.01),
            Row(1, 2, 0.03, 0.5, 8, 0.02),
            Row(2, 1, 0.09, 0.5, 5, 0.05),
        ),
        "accurate": (
            Row(1, 4, 0.06, 0.5, 8, 0.01),
            Row(1, 2, 0.03, 0.5, 8, 0.02),
            Row(2, 1, 0.09, 0.5, 5, 0.05),
            Row(3, 1, 0.09, 0.5, 5, 0.03, least_strain=0.5),
        ),
        "trial": (
            Row(1, 2, 0.06, 0.5, 8, 0.01),
            Row(1, 1, 0.03, 0.5, 8, 0.02),
        ),
        "tiles": (
            Row(1, 1, 0.09, 0.5, 5, 0.05),
        ),
    },
    coarsest_side=28,
    shortest_side=28,
)

# Normalised gradient fields, for two contrasts. They disagree in detail, so there is one smooth
# velocity. Little of this distance can be removed, so the least gains are small.
_TO_FULL_RESOLUTION = (
    Row(1, 4, 0.02, 0.5, 8, 0.0002),
    Row(1, 2, 0.01, 0.5, 8, 0.0004),
    Row(1, 1, 0.01, 0.5, 5, 0.0008),
)
SMOOTH = Family(
    {
        "fast": (
            Row(1, 4, 0.02, 0.5, 8, 0.0002),
            Row(1, 2, 0.01, 0.5, 8, 0.0004),
        ),
        "default": _TO_FULL_RESOLUTION,
        "accurate": _TO_FULL_RESOLUTION,
        "trial": (
            Row(1, 2, 0.02, 0.5, 8, 0.0002),
            Row(1, 1, 0.01, 0.5, 8, 0.0004),
        ),
    },
    coarsest_side=28,
    shortest_side=28,
)

# fmt: on


class MetricScale(NamedTuple):
    """How a metric reads a table that was written for another, whose values have another size.

    beta, gain: multiply those columns. length: over the image's longest side; below it the elastic
    regulariser resists bending. stiffening: β grows with this power of the voxel size on grids
    coarser than a trial's, whose few samples would mislead the metric.
    """

    beta: float
    gain: float
    length: float
    stiffening: int = 0


FLEXIBLE_METRICS = {"lncc": MetricScale(1, 1, 1 / 150), "ncc": MetricScale(0.1, 1, 1 / 150)}
"""They read `YIELDING` or `QUADRATIC`."""

SMOOTH_METRICS = {
    "ngf": MetricScale(1, 1, 1 / 8),
    "mi": MetricScale(100, 0.5, 1 / 50, stiffening=3),
}
"""They read `SMOOTH`."""
