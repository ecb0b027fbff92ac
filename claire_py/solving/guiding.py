"""Adds the user's guides to the solver's scene."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from claire_py.diffeo.landmarks import Landmarks
from claire_py.diffeo.scene import Further, Scene
from claire_py.geometry import Array
from claire_py.io.source import Source
from claire_py.kernels.arrays import stacked
from claire_py.pair.guides import Guides, Images, Marks
from claire_py.pair.judging import HeldBlocks
from claire_py.pair.labels import bit_planes, planes_for
from claire_py.pair.subject import Subject
from claire_py.parallel.volume import Volume
from claire_py.solving.presets import Manner, balance, bending_length, usual_beta
from claire_py.solving.scenes import laid_on, make_scene
from claire_py.transport.mapping import Mapping, regrid

# Both over β, so that a guide is as firm beside any metric.
_LABEL_WEIGHT, _SPRING = 100.0, 60.0
_BETA_OF_SSD = 0.01  # Its own is sought anew in each run.
_LEAST_REACH = 3  # Voxels.


def channel_count(guides: Guides) -> int:
    return 1 + sum(1 if one.labels is None else planes_for(one.labels) for one in guides.images)


def with_room_for(guides: Guides, fixed: Subject) -> Subject:
    """Return the fixed image, with content wherever a guide may have some."""
    more = [fixed.grid.corners] * (bool(guides.images) and fixed.mask is None)
    more += [guides.landmarks.fixed] if guides.landmarks else []
    return replace(fixed, content=np.vstack([fixed.content, *more]))


def guided(
    scene: Scene,
    guides: Guides,
    metrics: Sequence[str],
    manner: Manner,
    masks: Sequence[Source | None],
    so_far: Mapping,
    first: Array,
) -> Scene:
    """metrics: of the two images, and of each further pair. first: as for `make_scene`."""
    further, space = [], scene.space
    beta = _BETA_OF_SSD if manner.metric == "ssd" else usual_beta(manner)
    for images, metric in zip(guides.images, metrics[1:], strict=True):
        if images.labels is None:
            own = make_scene(*_subjects(images, masks, so_far), so_far, metric, space, first)
            further.append(Further(own, metric, images.weight * balance(metric, manner)))
        else:
            own = _label_scene(scene, images, images.labels, so_far)
            further.append(Further(own, metric, images.weight * _LABEL_WEIGHT * beta))
    marks, landmarks = guides.landmarks, None
    if marks and marks.weight:
        # In space, the regulariser resists a pull on a point in step with its length.
        reach = max(_LEAST_REACH * space.voxel, bending_length(manner, space))
        stiffness = marks.weight * _SPRING * beta * (1 if space.grid.planar else reach)
        landmarks = Landmarks(marks.fixed, so_far.move(marks.moving, inverse=True), stiffness)
    return replace(
        scene,
        metric=metrics[0],
        channel_weights=(guides.weight * balance(metrics[0], manner),),
        further=tuple(further),
        landmarks=landmarks,
    )


def _subjects(
    images: Images, masks: Sequence[Source | None], so_far: Mapping
) -> tuple[Subject, Subject]:
    here, there = (source.grey(so_far.world) for source in images[:2])
    if not here.grid.matches(so_far.region):
        here = regrid(here, so_far.region, outside=np.nan)
    return (
        Subject.of(images.fixed.name, here, masks[0], so_far.backend),
        Subject.of(images.moving.name, there, masks[1], so_far.backend),
    )


def _label_scene(scene: Scene, images: Images, labels: Array, so_far: Mapping) -> Scene:
    space, sides = scene.space, []
    unmoved = Mapping(space.world, so_far.region, np.eye(4), backend=space.backend)
    for source, mapping in ((images.fixed, unmoved), (images.moving, so_far)):
        carried, planes = (
            laid_on(space.grid, mapping),
            [plane.on(space.backend) for plane in bit_planes(source, labels, space.world)],
        )
        block = stacked([carried(plane, 1, None).block for plane in planes], space.dtype)
        seen = carried(planes[0].holding(np.ones_like(planes[0].block)), 1, 0)
        sides.append((seen.holding(block), seen.holding(seen.block.astype(space.dtype))))
    (fixed, fixed_mask), (moving, moving_mask) = sides
    return Scene(space, scene.region, fixed, moving, fixed_mask, moving_mask)


@dataclass(frozen=True)
class BlocksAndMarks:
    """Landmarks share the say in which level is best, or blocks alone could choose none."""

    blocks: HeldBlocks
    marks: Marks

    def uphold(self, velocities: list[Volume]) -> bool:
        return self.blocks.uphold(velocities)

    def residual(self, velocities: list[Volume]) -> float:
        before, after = (
            np.linalg.norm(move(self.marks.fixed) - self.marks.moving, axis=1).mean() + 1e-9
            for move in (self.blocks.linear.move, self.blocks.move(velocities))
        )
        share = self.blocks.judge.world.broadcast(float(after / before))
        return (self.blocks.residual(velocities) + share) / 2
