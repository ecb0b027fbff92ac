"""Finds, on one tile of the full images, the velocity that a coarse map still lacks."""

import math
from dataclasses import dataclass

import numpy as np

from claire_py import boxes
from claire_py.diffeo.continuation import Continuation
from claire_py.diffeo.recipe import Recipe
from claire_py.diffeo.scene import Scene
from claire_py.diffeo.yielding import Earlier
from claire_py.geometry import Array, Grid, last_axes
from claire_py.io.source import Source
from claire_py.kernels.backend import to_host
from claire_py.kernels.points import blank_outside, counted_from, inside
from claire_py.matching.picture import Sampler
from claire_py.pair.intensities import Window, normalised, window_for
from claire_py.pair.subject import Subject
from claire_py.parallel.volume import Volume
from claire_py.parallel.world import ALONE
from claire_py.solving.tiling import RIM
from claire_py.spectral.space import Space
from claire_py.transport.mapping import Mapping, reader_of
from claire_py.transport.paged import pieces
from claire_py.transport.route import Route

_SAMPLED_BOXES, _SAMPLED_VOXELS = 100, 4096
_AGREEING = 2e-4  # Mean distance. It is what a few hundred voxels that disagree would add.
_SURELY_UNMASKED = 0.9


@dataclass(frozen=True)
class Side:
    """One image, to be read in parts. mask: that of its coarse copy.

    background: the value beyond it, unless the anatomy goes on there.
    """

    source: Source
    window: Window
    mask: Sampler | None
    background: float | None

    @classmethod
    def of(cls, source: Source, coarse: Subject, copy: Volume) -> "Side":
        """copy: the coarse one in its own intensities, which lack the full one's extremes."""
        grid, random = source.file_grid.grid, np.random.default_rng(0)
        side = round(_SAMPLED_VOXELS ** (1 / len(grid.axes)))
        sides, (low, high) = np.minimum(grid.shape, side), coarse.box()
        shares = random.uniform(low, high, (_SAMPLED_BOXES, 3)) / coarse.grid.shape
        firsts = sorted((shares * (grid.shape - sides)).astype(int).tolist())
        with copy.world.together():
            parts = [source.grey(ALONE, boxes.box_of(at, at + sides)).block for at in firsts]
        window = window_for(source.name, copy, np.concatenate(parts))
        whole = coarse.mask and coarse.mask.replicated()
        mask = None if whole is None else Sampler(coarse.grid, whole.block[None])
        return cls(source, window, mask, None if coarse.cut_off else coarse.background)

    def seen(self, route: Route, grid: Grid, order: int) -> tuple[Array, Array]:
        """Return the image where a route takes the grid's nodes, and which of those count."""
        own, backend = self.source.file_grid.grid, route.backend
        image, counts = backend.empty(grid.shape, np.float32), ~backend.zeros(grid.shape, bool)
        for box in boxes.cut(boxes.whole(grid.shape), boxes.compact_sides(grid.shape)):
            indices = route.indices(block := grid.part(box), own)
            for part, near in pieces(indices, own.shape, 3):
                scaled, valid, _, _ = normalised(self.source.grey(ALONE, near), self.window)
                these = counted_from(near, indices[last_axes(*part)])
                values = backend.empty(these.shape[1:], np.float32)
                reader_of(scaled.on(backend), order).fill(these, values)
                image[box][part] = values
                if valid is not None:
                    reader_of(valid.on(backend), 1).fill(these, values)
                    counts[box][part] = values > _SURELY_UNMASKED
            if self.background is None:
                counts[box] &= inside(indices, own)
            else:
                blank_outside(indices, own, image[box], self.background)
            if self.mask is not None:
                counts[box] &= self.mask.on(block, route.warp(block).block)[0][0] > _SURELY_UNMASKED
        return image, counts


class TileSolver:
    """coarse: the map so far, whole on every rank. length: the solver's unit, in the world's."""

    def __init__(
        self, fixed: Side, moving: Side, coarse: Mapping, length: float, dtype: np.dtype
    ) -> None:
        self._fixed, self._moving, self._length, self._dtype = fixed, moving, length, dtype
        self._backend = coarse.backend
        velocities = list(dict.fromkeys(f.velocity for f in coarse.deformations[0].flows))
        space = self.space_on(velocities[-1].grid)
        self._strain = Sampler(space.grid, Earlier.of(velocities, space).squares[None])
        self._route = coarse.route()

    def space_on(self, grid: Grid) -> Space:
        return Space(grid, ALONE, grid.spacing / self._length, self._dtype, self._backend)

    def velocity(self, grid: Grid, recipe: Recipe) -> Array | None:
        """Return it on the host, in voxels, or None where the images are empty or agree already."""
        space = self.space_on(grid)
        fixed, counts = self._fixed.seen(Route([], self._backend), grid, 1)
        # The grid is periodic and the images are not, so its faces don't count.
        inner = tuple(slice(RIM - 1, 1 - RIM) if n > 1 else slice(None) for n in grid.shape)
        weights = self._backend.zeros(grid.shape, self._dtype)
        weights[inner] = counts[inner]
        if not weights.any():
            return None
        moving, counts = self._moving.seen(self._route, grid, 3)
        weights *= counts
        images = (
            Volume(grid, ALONE, x.astype(self._dtype, copy=False)[None]) for x in (fixed, moving)
        )
        strain = self._strain.on(grid)[0][0].astype(self._dtype, copy=False)
        del fixed, moving, counts
        scene = Scene(
            space,
            grid,
            next(images),
            next(images),
            Volume(grid, ALONE, weights),
            strained=Volume(grid, ALONE, strain),
        )
        first = recipe.levels[0]
        start = scene.problem(recipe, first, scene.space_at(first.shrink)).distance_at_rest()
        if not start > _AGREEING * space.cell * math.prod(grid.shape):
            return None
        return to_host(Continuation(scene, recipe).run()[-1].block)
