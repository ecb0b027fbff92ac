"""The two images on one periodic grid, and the problem that they pose at each level."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from claire_py.diffeo.landmarks import Landmarks
from claire_py.diffeo.problem import Channel, Problem
from claire_py.diffeo.recipe import Level, Recipe
from claire_py.diffeo.yielding import Earlier
from claire_py.distances.dense import Distance
from claire_py.distances.gradient_fields import GradientFields
from claire_py.distances.information import MutualInformation
from claire_py.distances.intensity import Correlation, SquaredDifference
from claire_py.distances.local_correlation import KeenCorrelation, LocalCorrelation
from claire_py.geometry import Array, Grid, Shape
from claire_py.kernels.arrays import limited, stacked, total
from claire_py.kernels.fourier import fast_length
from claire_py.parallel.volume import Volume
from claire_py.spectral.space import Space
from claire_py.spectral.taps import periodic_resizing
from claire_py.transport.deformation import VelocityMap
from claire_py.transport.flow import Flow
from claire_py.transport.mapping import Mapping, resample

DISTANCES: dict[str, type[Distance]] = {
    "ssd": SquaredDifference,
    "ncc": Correlation,
    "lncc": LocalCorrelation,
    "ngf": GradientFields,
    "mi": MutualInformation,
}
_FEWEST_NODES = 8
_PURITY = 8


def coarser_shape(fine: Space, shrink: float, evenly: bool = False) -> Shape:
    """Unless `evenly`, axes with long voxels wait until the others are as coarse."""
    factors = np.maximum(1, shrink * fine.spacing[fine.grid.axes].min() / fine.spacing)
    if evenly:
        factors[:] = shrink
    return tuple(
        min(n, fast_length(max(_FEWEST_NODES, math.ceil(n / factor))))
        for n, factor in zip(fine.grid.shape, factors, strict=True)
    )


class Further(NamedTuple):
    """Other images of the same two spaces."""

    scene: "Scene"
    metric: str
    weight: float


@dataclass(frozen=True, eq=False)
class Scene:
    """fixed, moving: with a leading axis of channels. Their masks weigh the distance.
    region: the user's fixed grid. periodic: the images really are, and were not padded to be.
    hiding: which masks hide something in their image, and do not only mark where it ends.
    travelled: the velocities that have moved the images so far.
    metric: if not the recipe's. along: the one direction of the world in which things may move.
    strained: the squared strain of a map that has moved the images before they were laid here.
    """

    space: Space
    region: Grid
    fixed: Volume
    moving: Volume
    fixed_mask: Volume | None = None
    moving_mask: Volume | None = None
    periodic: bool = False
    channel_weights: tuple[float, ...] = ()
    hiding: tuple[bool, bool] = (False, False)
    travelled: tuple[Volume, ...] = ()
    metric: str | None = None
    further: tuple[Further, ...] = ()
    landmarks: Landmarks | None = None
    along: Array | None = None
    strained: Volume | None = None

    def space_at(self, shrink: float) -> Space:
        fine, shape = self.space, coarser_shape(self.space, shrink, self.periodic)
        return fine if shape == fine.grid.shape else fine.resized(shape)

    def _reduced(self, image: Volume, space: Space, sigma: float | tuple[float, ...]) -> Array:
        taps = periodic_resizing(image.grid.shape, space.grid.shape, sigma)
        return image.filtered(taps, space.grid).block

    def _unmixed(self, mask: Volume, space: Space, level: Level) -> Array:
        """A voxel that smoothing has mixed with excluded ones would drag its neighbours."""
        share = limited(self._reduced(mask, space, level.sigma), 0, 1)
        # Against the usual share, or a thin or a riddled mask would leave nothing.
        sums = space.world.sum(np.array([total(share), total(share * share)]))
        return limited(share * float(sums[0] / (sums[1] or 1)), 0, 1) ** _PURITY

    def weights(
        self, recipe: Recipe, level: Level, space: Space, start: Array | None
    ) -> Array | None:
        """Masks follow the velocity `start` to where the images meet, and then stay there."""
        flow = None if start is None else Flow(space, start, replace(recipe.scheme, order=1))
        weights = None
        fixed_steps = recipe.scheme.steps // 2 if recipe.symmetric else 0
        for mask, hides, way, steps in (
            (self.fixed_mask, self.hiding[0], -1, fixed_steps),
            (self.moving_mask, self.hiding[1], 1, recipe.scheme.steps - fixed_steps),
        ):
            if mask is not None:
                block = (
                    self._unmixed(mask, space, level)
                    if hides
                    else limited(self._reduced(mask, space, 0.5), 0, 1)
                )
                block = flow.carry(block, way, steps) if flow and steps else block
                weights = block if weights is None else weights * block
        return weights

    def _channels(
        self, space: Space, level: Level, distance: Distance, weight: float
    ) -> list[Channel]:
        fixed, moving = (self._reduced(i, space, level.sigma) for i in (self.fixed, self.moving))
        shares = self.channel_weights or (1.0,) * len(fixed)
        return [
            Channel(space.halo.pad(f), space.halo.pad(m), distance, weight * share)
            for f, m, share in zip(fixed, moving, shares, strict=True)
        ]

    def _earlier(self, space: Space) -> Earlier | None:
        if self.strained is not None:
            return Earlier(limited(self._reduced(self.strained, space, 0.0), 0), space.zeros())
        return Earlier.of(self.travelled, space) if self.travelled else None

    def problem(
        self, recipe: Recipe, level: Level, space: Space, start: Array | None = None
    ) -> Problem:
        earlier, channels = self._earlier(space) if recipe.regulariser.yields else None, []
        for scene, metric, weight in (
            Further(self, self.metric or recipe.metric, 1),
            *self.further,
        ):
            kind = KeenCorrelation if earlier and metric == "lncc" else DISTANCES[metric]
            distance = kind(space, scene.weights(recipe, level, space, start))
            channels += scene._channels(space, level, distance, weight)
        return Problem(
            space,
            channels,
            replace(recipe.regulariser, beta=level.beta, bulk=level.bulk),
            recipe.scheme,
            symmetric=recipe.symmetric,
            full_newton=recipe.settings.method == "newton",
            earlier=earlier,
            landmarks=self.landmarks,
            along=self.along,
        )

    def advanced(self, velocity: Volume) -> "Scene":
        """Return the scene after each image has gone half of the way along a velocity."""
        scene, grid = self, self.space.grid
        half = VelocityMap(velocity, 0.5, True)
        halfway = Mapping(self.space.world, grid, np.eye(4), (half,), self.space.backend)
        for name, inverse in (("moving", False), ("fixed", True)):
            scene = scene._carried(name, halfway.warp(grid, inverse))
        if (marks := self.landmarks) is not None:
            moving = halfway.move(marks.moving, inverse=True)
            marks = Landmarks(halfway.move(marks.fixed), moving, marks.stiffness)
        return replace(scene, landmarks=marks, travelled=(*self.travelled, velocity))

    def _carried(self, name: str, warp: Volume) -> "Scene":
        """name: of the side, fixed or moving."""
        image, mask = getattr(self, name), getattr(self, f"{name}_mask")
        parts = [resample(image.holding(p), warp, 3, periodic=True).block for p in image.block]
        moved = {
            name: image.holding(stacked(parts)),
            f"{name}_mask": mask and resample(mask, warp, 1, periodic=True),
        }
        further = [one._replace(scene=one.scene._carried(name, warp)) for one in self.further]
        return replace(self, **moved, further=tuple(further))
