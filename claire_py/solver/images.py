"""The images on one periodic grid, and the problem that they pose at each level."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from claire_py.fields.filters import periodic_resizing
from claire_py.fields.space import Space
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Grid, Shape
from claire_py.kernels.arrays import limited, stacked, total
from claire_py.kernels.fourier import fast_length
from claire_py.maps.deformation import VelocityMap
from claire_py.maps.mapping import Mapping, resample
from claire_py.solver.characteristics import Flow
from claire_py.solver.distances import (
    DISTANCES,
    Distance,
    RobustLncc,
)
from claire_py.solver.landmarks import Landmarks, Springs
from claire_py.solver.problem import Channel, Problem
from claire_py.solver.schedule import Level, Refinement, Schedule
from claire_py.solver.strain import AccumulatedStrain

_FEWEST_NODES = 8
_PURITY = 8  # A power, which takes nearly all weight from a voxel that is a quarter masked.
_MASK_SIGMA = 0.5  # Voxels: enough to reduce a mask without aliasing.


def coarser_shape(
    fine: Space, shrink: float, evenly: bool = False, fewest: int = _FEWEST_NODES
) -> Shape:
    """Unless `evenly`, axes with long voxels wait until the others are as coarse."""
    factors = np.maximum(1, shrink * fine.spacing[fine.grid.axes].min() / fine.spacing)
    if evenly:
        factors[:] = shrink
    return tuple(
        min(n, fast_length(max(fewest, math.ceil(n / factor))))
        for n, factor in zip(fine.grid.shape, factors, strict=True)
    )


def _reduced(image: Volume, space: Space, sigma: float | tuple[float, ...]) -> Array:
    taps = periodic_resizing(image.grid.shape, space.grid.shape, sigma)
    return image.filtered(taps, space.grid).local


def _unmixed(mask: Volume, space: Space, level: Level) -> Array:
    """A voxel that smoothing has mixed with excluded ones would drag its neighbours."""
    share = limited(_reduced(mask, space, level.sigma), 0, 1)
    # Against the usual share, or a thin or a riddled mask would leave nothing.
    sums = space.world.sum(np.array([total(share), total(share * share)]))
    return limited(share * float(sums[0] / (sums[1] or 1)), 0, 1) ** _PURITY


@dataclass(frozen=True, eq=False)
class ImageTerm:
    """Two images to be matched, each with a leading axis of channels, and masks that weigh them.

    hiding: which masks hide something in their image, and do not only mark where it ends.
    metric: if not the schedule's. weights: of all channels, or of each.
    unmatched: minus the log of a further weight, on any grid over the period. It stays in place.
    """

    fixed: Volume
    moving: Volume
    fixed_mask: Volume | None = None
    moving_mask: Volume | None = None
    hiding: tuple[bool, bool] = (False, False)
    metric: str | None = None
    weights: float | tuple[float, ...] = 1.0
    unmatched: Volume | None = None

    def overlap(
        self, schedule: Schedule, level: Level, space: Space, start: Array | None
    ) -> Array | None:
        """Return each voxel's weight. Masks follow the velocity `start`, and then stay there."""
        flow = None if start is None else Flow(space, start, replace(schedule.scheme, order=1))
        weights = None
        if self.unmatched is not None:
            weights = np.exp(-limited(_reduced(self.unmatched, space, _MASK_SIGMA), 0))
        fixed_steps = schedule.scheme.steps // 2 if schedule.symmetric else 0
        for mask, hides, way, steps in (
            (self.fixed_mask, self.hiding[0], -1, fixed_steps),
            (self.moving_mask, self.hiding[1], 1, schedule.scheme.steps - fixed_steps),
        ):
            if mask is not None:
                local = (
                    _unmixed(mask, space, level)
                    if hides
                    else limited(_reduced(mask, space, _MASK_SIGMA), 0, 1)
                )
                local = flow.carry(local, way, steps) if flow and steps else local
                weights = local if weights is None else weights * local
        return weights

    def carried(self, side: str, warp: Volume) -> "ImageTerm":
        """side: "fixed" or "moving"."""
        image, mask = getattr(self, side), getattr(self, f"{side}_mask")
        parts = [resample(image.holding(p), warp, 3, periodic=True).local for p in image.local]
        moved = {
            side: image.holding(stacked(parts)),
            f"{side}_mask": mask and resample(mask, warp, 1, periodic=True),
        }
        return replace(self, **moved)


@dataclass(frozen=True, eq=False)
class SolverImages:
    """terms: the two images first, and then any that guide them.

    region: the user's fixed grid. periodic: the images really are, and were not padded to be.
    along: the one direction of the world in which things may move.
    strained: the squared strain of a map that has moved the images before they were laid here.
    """

    space: Space
    region: Grid
    terms: tuple[ImageTerm, ...]
    periodic: bool = False
    landmarks: Landmarks | None = None
    along: Array | None = None
    strained: Volume | None = None

    def space_at(self, shrink: float) -> Space:
        fine, shape = self.space, coarser_shape(self.space, shrink, self.periodic)
        return fine if shape == fine.grid.shape else fine.resized(shape)

    def _refinement(self, schedule: Schedule, earlier: Sequence[Volume]) -> Refinement:
        return schedule.refinement if earlier or self.strained is not None else Refinement()

    def _channels(
        self, schedule: Schedule, level: Level, space: Space, start: Array | None, robust: bool
    ) -> Iterator[tuple[Array, Array, Distance, float]]:
        for term in self.terms:
            metric = term.metric or schedule.metric
            kind = RobustLncc if robust and metric == "lncc" else DISTANCES[metric]
            distance = kind(space, term.overlap(schedule, level, space, start))
            fixed, moving = (_reduced(one, space, level.sigma) for one in (term.fixed, term.moving))
            weights = np.broadcast_to(term.weights, len(fixed)).tolist()
            for here, there, weight in zip(fixed, moving, weights, strict=True):
                yield here, there, distance, weight

    def distance_at_rest(self, schedule: Schedule, level: Level) -> float:
        space, robust = self.space_at(level.shrink), self._refinement(schedule, ()).robust
        channels = self._channels(schedule, level, space, None, robust)
        value = sum(weight * distance.value(m, f) for f, m, distance, weight in channels)
        springs = self.landmarks and Springs(space, self.landmarks)
        return value + (springs.energy(springs.misses(None)) if springs else 0.0)

    def problem(
        self,
        schedule: Schedule,
        level: Level,
        space: Space,
        start: Array | None = None,
        earlier: Sequence[Volume] = (),
    ) -> Problem:
        """earlier: the velocities by which these images have been `advanced`."""
        refinement, accumulated = self._refinement(schedule, earlier), None
        if refinement.softened and self.strained is not None:
            squares = limited(_reduced(self.strained, space, 0.0), 0)
            accumulated = AccumulatedStrain(squares, space.zeros())
        elif refinement.softened:
            accumulated = AccumulatedStrain.of(earlier, space)
        channels = self._channels(schedule, level, space, start, refinement.robust)
        return Problem(
            space,
            [Channel(space.halo.pad(f), space.halo.pad(m), d, w) for f, m, d, w in channels],
            replace(
                schedule.regulariser,
                beta=level.beta,
                bulk=level.bulk,
                yield_strain=level.yield_strain,
            ),
            schedule.scheme,
            symmetric=schedule.symmetric,
            full_newton=schedule.settings.method == "newton",
            accumulated=accumulated,
            local_hessian=refinement.local_hessian,
            landmarks=self.landmarks,
            along=self.along,
        )

    def advanced(self, velocity: Volume) -> "SolverImages":
        """Return the images after each has gone half of the way along a velocity."""
        terms, marks, grid = self.terms, self.landmarks, self.space.grid
        half = VelocityMap(velocity, 0.5, True)
        halfway = Mapping(self.space.world, grid, np.eye(4), (half,), self.space.backend)
        # A map that reads one image moves the other's points, and is integrated once for both.
        for side, inverse in (("moving", False), ("fixed", True)):
            warp = halfway.warp(grid, inverse)
            terms = tuple(term.carried(side, warp) for term in terms)
            del warp
            if marks is not None and inverse:
                marks = marks._replace(moving=halfway.move(marks.moving, inverse))
            elif marks is not None:
                marks = marks._replace(fixed=halfway.move(marks.fixed))
        return replace(self, terms=terms, landmarks=marks)
