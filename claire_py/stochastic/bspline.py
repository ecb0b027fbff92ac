"""Multilevel cubic B-spline registration, by mean squared difference and bending energy."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from claire_py.fields.filters import blurred
from claire_py.fields.pyramid import PyramidLevel, nearest_level
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Grid, homogeneous, move_points
from claire_py.kernels.filters import Taps, filter_along
from claire_py.kernels.samples import REACH, gather, overlaps, spread
from claire_py.runtime.world import ALONE
from claire_py.stochastic.descent import Preconditioner, iterates, settle
from claire_py.stochastic.samples import Pool, Surface

LEVELS = 4
STIFFNESS = 0.05
_MOST_CELLS = {2: 48, 3: 32}
_POOL = 400_000
_HESSIAN_SAMPLES = 100_000
_ITERATIONS = 120
# The integrals of products of shifted cubic B-splines, and of their first and second derivatives.
_GRAMS = (
    np.array([1, 120, 1191, 2416, 1191, 120, 1]) / 5040,
    np.array([-1, -24, -15, 80, -15, -24, -1]) / 120,
    np.array([1, 0, -9, 16, -9, 0, 1]) / 6,
)


def features(level: PyramidLevel, metric: str) -> Volume:
    """Return what is compared. Local standardisation lets squared differences ignore contrast."""
    image = blurred(level.image, 0.5 * level.voxel)
    if metric == "ssd":
        return image
    if metric in ("mi", "ngf"):
        slopes = [
            np.gradient(image.local, level.grid.spacing[a] / level.voxel, axis=a)
            for a in level.grid.axes
        ]
        image = image.holding(4 * np.sqrt(sum(slope**2 for slope in slopes)).astype(np.float32))
    detail = image.local - blurred(image, 3 * level.voxel).local
    return image.holding(
        detail / np.sqrt(blurred(image.holding(detail**2), 3 * level.voxel).local + 0.03**2)
    )


class SplineCost:
    """mu holds a displacement in the world for each node of `knots`, whose cells are cubes."""

    def __init__(
        self,
        knots: Grid,
        pool: Pool,
        moving: Surface,
        matrix: Array,
        voxel: float,
        stiffness: float,
    ) -> None:
        self.knots = knots
        self.pool = pool
        self.moving = moving
        self.matrix = matrix
        self.voxel = voxel
        self.size, self.samples = 3 * knots.size, max(2000, knots.size)
        self._indices = move_points(knots.to_index, pool.points).T
        self._indices[0] *= not knots.planar
        self._in_plane = knots.directions[:, knots.axes] @ knots.directions[:, knots.axes].T
        # Relative to the data's mean curvature, so that it depends on neither contrast nor units.
        self._stiffness = stiffness * float((pool.slopes**2).mean()) / knots.size

    def _bending(self, nodes: Array) -> Array:
        """Return K μ for the energy μᵀ K μ, with the coefficients continued as constants."""
        total, axes = np.zeros_like(nodes), self.knots.axes
        for a, b in itertools.combinations_with_replacement(axes, 2):
            term = nodes
            for axis in axes:
                n, gram = nodes.shape[axis], _GRAMS[(axis == a) + (axis == b)]
                indices = np.arange(n)[:, None] + np.arange(-3, 4)
                mirrored = np.where(
                    indices < 0, -1 - indices, np.minimum(indices, 2 * n - 1 - indices)
                )
                term = filter_along(
                    term, axis, Taps(mirrored, np.broadcast_to(gram, indices.shape))
                )
            total += term if a == b else 2 * term
        return self._stiffness * total

    def _evaluate(self, mu: Array, chosen: slice) -> tuple[float, Array]:
        nodes = mu.astype(np.float32).reshape(*self.knots.shape, 3)
        indices = self._indices[:, chosen]
        moved = move_points(self.matrix, self.pool.points[chosen] + gather(nodes, indices))
        values, slopes, weights = self.moving(moved)
        residual = values - self.pool.values[chosen]
        weighted, bent = weights * residual / len(residual), self._bending(nodes)
        forces = weighted[:, None] * (slopes @ (self.matrix[:3, :3] @ self._in_plane))
        gradient = 2 * (spread(self.knots.shape, indices, forces) + bent)
        return float(
            weighted @ residual + (nodes * bent).sum(dtype=float)
        ), gradient.ravel().astype(float)

    def estimate(self, mu: Array, random: np.random.Generator) -> Array:
        return self._evaluate(mu, self.pool.draw(random, self.samples))[1]

    def exact(self, mu: Array) -> tuple[float, Array]:
        return self._evaluate(mu, slice(None))

    def reach(self, step: Array) -> float:
        nodes = step.astype(np.float32).reshape(*self.knots.shape, 3)
        lengths = np.linalg.norm(gather(nodes, self._indices[:, :2000]), axis=1)
        return float(lengths.mean() + 2 * lengths.std())

    def couplings(self) -> Array:
        """Return the Hessian at a perfect match, which comes from the fixed image alone.

        It is laid out as by `overlaps`, with the upper triangle of each 3×3 block.
        """
        slopes, (i, j) = self.pool.slopes[:_HESSIAN_SAMPLES], np.triu_indices(3)
        outer = 2 * slopes[:, i] * slopes[:, j] / len(slopes)
        sums = overlaps(self.knots.shape, self._indices[:, : len(slopes)], outer)
        near = [gram[3 - REACH : 4 + REACH].copy() for gram in _GRAMS]
        for taps, gram in zip(near, _GRAMS, strict=True):
            taps[REACH] += gram.sum() - taps.sum()  # So that a constant still bends nothing.
        bending = np.zeros(sums.shape[3:6], np.float32)
        for a, b in itertools.product(self.knots.axes, repeat=2):
            first, second, third = (near[(axis == a) + (axis == b)] for axis in range(3))
            first = np.ones(1) if self.knots.planar else first[REACH:]
            bending += 2 * self._stiffness * np.einsum("i,j,k", first, second, third)
        sums += bending[..., None] * (i == j)
        return sums

    def lumped(self) -> Array:
        """Return a bound on that Hessian, as a 3×3 block for each knot.

        Each row's 343 blocks are added to its diagonal one. The weights are positive, so that is
        an upper bound.
        """
        slopes = self.pool.slopes[:_HESSIAN_SAMPLES]
        outer = (slopes[:, :, None] * slopes[:, None]).reshape(-1, 9) / len(slopes)
        blocks = spread(self.knots.shape, self._indices[:, : len(slopes)], outer).reshape(-1, 3, 3)
        return 2 * (blocks + 6 * self._stiffness * np.eye(3))


def knot_grid(grid: Grid, spacing: float) -> Grid:
    """Return cubic cells along the image's axes that cover it, with two nodes to spare."""
    corners = grid.corners @ grid.directions
    low, high = corners.min(0) - 2 * spacing, corners.max(0) + 2 * spacing
    shape = np.ceil((high - low) / spacing).astype(int) + 1
    if grid.planar:
        low[0], shape[0] = corners[0, 0], 1
    return Grid(
        tuple(shape.tolist()), homogeneous(spacing * grid.directions, grid.directions @ low)
    )


def refined(nodes: Array, knots: Grid, finer: Grid) -> Array:
    """Halve the cells without changing the spline."""
    first = np.rint(2 * move_points(knots.to_index, finer.affine[:3, 3])).astype(int)
    for axis in knots.axes:
        places = np.arange(finer.shape[axis])[:, None] + first[axis]
        weights = np.where(places % 2, (0, 0.5, 0.5), (0.125, 0.75, 0.125))
        nodes = filter_along(
            nodes, axis, Taps((places // 2 + (-1, 0, 1)).clip(0, knots.shape[axis] - 1), weights)
        )
    return nodes


def level_cost(
    fixed: list[PyramidLevel], moving: list[PyramidLevel], matrix: Array, metric: str, number: int
) -> SplineCost:
    """Return the problem of one level; number 0 is the finest."""
    finest = fixed[0]
    spacing = 2**number * max(
        finest.grid.longest_side / _MOST_CELLS[len(finest.grid.axes)], 4 * finest.voxel
    )
    level = nearest_level(fixed, spacing / 8)
    other = nearest_level(
        moving, level.voxel * abs(np.linalg.det(matrix[:3, :3])) ** (1 / len(finest.grid.axes))
    )
    pool = Pool.of(features(level, metric), level.mask, _POOL)
    surface = Surface.of(features(other, metric), other.mask)
    return SplineCost(
        knot_grid(finest.grid, spacing),
        pool,
        surface,
        matrix,
        level.voxel,
        STIFFNESS * math.sqrt(2) ** -number,
    )


def preconditioned(cost: SplineCost, kind: str) -> tuple[Callable[[Array], Array], float, int]:
    """Return the "lumped" or the "sparse" preconditioner, with its slack and its delay."""
    if kind == "lumped":
        return Preconditioner(cost.lumped(), beta=0.01), 3.0, 20
    from claire_py.stochastic.factorised import factorised  # SciPy's solvers load slowly.

    return factorised(cost.couplings(), beta=0.02), 1.4, 5


def register(
    fixed: list[PyramidLevel],
    moving: list[PyramidLevel],
    matrix: Array,
    metric: str,
    preconditioner: str,
) -> Iterator[tuple[Volume, list[float]]]:
    """Yield each level's coefficients, in its own cells, with the cost before and after."""
    random, knots, nodes = np.random.default_rng(0), None, np.empty(0)
    for number in reversed(range(LEVELS)):
        cost = level_cost(fixed, moving, matrix, metric, number)
        start = np.zeros(cost.size) if knots is None else refined(nodes, knots, cost.knots).ravel()
        path = iterates(cost, "pasgd", start, random, *preconditioned(cost, preconditioner))
        mu = settle(path, _ITERATIONS)
        knots, nodes = cost.knots, mu.reshape(*cost.knots.shape, 3)
        cells = np.moveaxis(nodes @ knots.to_index[:3, :3].T, -1, 0)
        yield (
            Volume(knots, ALONE, np.ascontiguousarray(cells, np.float32)),
            [cost.exact(x)[0] for x in (start, mu)],
        )
