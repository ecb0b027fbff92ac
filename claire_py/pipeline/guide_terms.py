"""Adds the user's guides to the solver's images."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from claire_py.fields.space import Space
from claire_py.geometry import Array
from claire_py.images.labels import bit_planes, planes_for
from claire_py.images.prepared import PreparedImage
from claire_py.io.source import Source
from claire_py.kernels.arrays import stacked
from claire_py.maps.mapping import Mapping, regrid
from claire_py.pipeline.guides import GuidePair, Guides
from claire_py.pipeline.schedules import ModelChoice, balance, bending_length, usual_beta
from claire_py.pipeline.solver_input import laid_on, solver_images
from claire_py.solver.images import ImageTerm, SolverImages
from claire_py.solver.landmarks import Landmarks

# Both over β, so that a guide is as firm beside any metric.
_LABEL_WEIGHT, _SPRING = 100.0, 60.0
_BETA_OF_SSD = 0.01  # Its own is sought anew in each run.
_LEAST_REACH = 3  # Voxels.


def channel_count(guides: Guides) -> int:
    return 1 + sum(1 if one.labels is None else planes_for(one.labels) for one in guides.images)


def with_room_for(guides: Guides, fixed: PreparedImage) -> PreparedImage:
    """Return the fixed image, with content wherever a guide may have some."""
    more = [fixed.grid.corners] * (bool(guides.images) and fixed.mask is None)
    more += [guides.landmarks.fixed] if guides.landmarks else []
    return replace(fixed, content=np.vstack([fixed.content, *more]))


def guided(
    images: SolverImages,
    guides: Guides,
    metrics: Sequence[str],
    choice: ModelChoice,
    masks: Sequence[Source | None],
    so_far: Mapping,
    first: Array,
) -> SolverImages:
    """metrics: of the two images, and of each further pair. first: as for `solver_images`."""
    space, weight = images.space, guides.weight * balance(metrics[0], choice)
    terms = [replace(images.terms[0], metric=metrics[0], weights=weight)]
    beta = _BETA_OF_SSD if choice.metric == "ssd" else usual_beta(choice)
    for guide, metric in zip(guides.images, metrics[1:], strict=True):
        if guide.labels is None:
            fixed, moving = _prepared(guide, masks, so_far)
            (term,) = solver_images(fixed, moving, so_far, metric, space, first).terms
            weight = balance(metric, choice)
        else:
            term, weight = _label_term(space, guide, guide.labels, so_far), _LABEL_WEIGHT * beta
        terms.append(replace(term, metric=metric, weights=guide.weight * weight))
    marks, landmarks = guides.landmarks, None
    if marks and marks.weight:
        # In space, the regulariser resists a pull on a point in step with its length.
        reach = max(_LEAST_REACH * space.voxel, bending_length(choice, space))
        stiffness = marks.weight * _SPRING * beta * (1 if space.grid.planar else reach)
        landmarks = Landmarks(marks.fixed, so_far.move(marks.moving, inverse=True), stiffness)
    return replace(images, terms=tuple(terms), landmarks=landmarks)


def _prepared(
    images: GuidePair, masks: Sequence[Source | None], so_far: Mapping
) -> tuple[PreparedImage, PreparedImage]:
    here, there = (source.grey(so_far.world) for source in images[:2])
    if not here.grid.matches(so_far.region):
        here = regrid(here, so_far.region, outside=np.nan)
    return (
        PreparedImage.of(images.fixed.name, here, masks[0], so_far.backend),
        PreparedImage.of(images.moving.name, there, masks[1], so_far.backend),
    )


def _label_term(space: Space, images: GuidePair, labels: Array, so_far: Mapping) -> ImageTerm:
    sides = []
    unmoved = Mapping(space.world, so_far.region, np.eye(4), backend=space.backend)
    for source, mapping in ((images.fixed, unmoved), (images.moving, so_far)):
        carried = laid_on(space.grid, mapping)
        planes = [plane.on(space.backend) for plane in bit_planes(source, labels, space.world)]
        bits = stacked([carried(plane, 1, None).local for plane in planes], space.dtype)
        seen = carried(planes[0].holding(np.ones_like(planes[0].local)), 1, 0)
        sides.append((seen.holding(bits), seen.holding(seen.local.astype(space.dtype))))
    (fixed, fixed_mask), (moving, moving_mask) = sides
    return ImageTerm(fixed, moving, fixed_mask, moving_mask)
