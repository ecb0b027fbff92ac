"""Finds, on one tile of the full images, the velocity that a coarse map still lacks."""

import math
from dataclasses import dataclass

import numpy as np

from claire_py import boxes
from claire_py.fields.sampler import Sampler
from claire_py.fields.space import Space
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Grid, last_axes
from claire_py.images.intensities import Window, normalised, window_for
from claire_py.images.prepared import PreparedImage
from claire_py.io.source import Source
from claire_py.kernels.backend import to_host
from claire_py.kernels.points import blank_outside, counted_from, inside
from claire_py.large.paged import pieces
from claire_py.large.tiling import RIM
from claire_py.maps.composite import CompositeTransform
from claire_py.maps.mapping import Mapping, reader_of
from claire_py.runtime.world import ALONE
from claire_py.solver.continuation import Continuation
from claire_py.solver.images import ImageTerm, SolverImages
from claire_py.solver.schedule import Schedule
from claire_py.solver.strain import AccumulatedStrain

_SAMPLED_BOXES, _SAMPLED_VOXELS = 100, 4096
_AGREEING = 2e-4  # Mean distance. It is what a few hundred voxels that disagree would add.
_SURELY_UNMASKED = 0.9


@dataclass(frozen=True)
class TileSource:
    """One image, to be read in parts. mask: that of its coarse copy.

    background: the value beyond it, unless the anatomy goes on there.
    """

    source: Source
    window: Window
    mask: Sampler | None
    background: float | None

    @classmethod
    def of(cls, source: Source, coarse: PreparedImage, copy: Volume) -> "TileSource":
        """copy: the coarse one in its own intensities, which lack the full one's extremes."""
        grid, random = source.file_grid.grid, np.random.default_rng(0)
        side = round(_SAMPLED_VOXELS ** (1 / len(grid.axes)))
        sides, (low, high) = np.minimum(grid.shape, side), coarse.box()
        shares = random.uniform(low, high, (_SAMPLED_BOXES, 3)) / coarse.grid.shape
        firsts = sorted((shares * (grid.shape - sides)).astype(int).tolist())
        with copy.world.together():
            parts = [source.grey(ALONE, boxes.box_of(at, at + sides)).local for at in firsts]
        window = window_for(source.name, copy, np.concatenate(parts))
        whole = coarse.mask and coarse.mask.replicated()
        mask = None if whole is None else Sampler(coarse.grid, whole.local[None])
        return cls(source, window, mask, None if coarse.cut_off else coarse.background)

    def seen(self, composite: CompositeTransform, grid: Grid, order: int) -> tuple[Array, Array]:
        """Return the image where a transform takes the grid's nodes, and which of those count."""
        own, backend = self.source.file_grid.grid, composite.backend
        image, counts = backend.empty(grid.shape, np.float32), ~backend.zeros(grid.shape, bool)
        for box in boxes.cut(boxes.whole(grid.shape), boxes.compact_sides(grid.shape)):
            indices = composite.indices(chunk := grid.part(box), own)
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
                counts[box] &= (
                    self.mask.on(chunk, composite.warp(chunk).local)[0][0] > _SURELY_UNMASKED
                )
        return image, counts


class TileSolver:
    """coarse: the map so far, whole on every rank. length: the solver's unit, in the world's."""

    def __init__(
        self,
        fixed: TileSource,
        moving: TileSource,
        coarse: Mapping,
        length: float,
        dtype: np.dtype,
        fft: str = "builtin",
    ) -> None:
        self._fixed, self._moving, self._length, self._dtype = fixed, moving, length, dtype
        self._backend, self._fft = coarse.backend, fft
        velocities = list(dict.fromkeys(f.velocity for f in coarse.deformations[0].flows))
        space = self.space_on(velocities[-1].grid)
        self._strain = Sampler(space.grid, AccumulatedStrain.of(velocities, space).squares[None])
        self._route = coarse.composite()

    def space_on(self, grid: Grid) -> Space:
        spacing = grid.spacing / self._length
        return Space(grid, ALONE, spacing, self._dtype, self._backend, self._fft)

    def velocity(self, grid: Grid, schedule: Schedule) -> Array | None:
        """Return it on the host, in voxels, or None where the images are empty or agree already."""
        space = self.space_on(grid)
        fixed, counts = self._fixed.seen(CompositeTransform([], self._backend), grid, 1)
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
        term = ImageTerm(next(images), next(images), Volume(grid, ALONE, weights))
        laid = SolverImages(space, grid, (term,), strained=Volume(grid, ALONE, strain))
        start = laid.distance_at_rest(schedule, schedule.levels[0])
        if not start > _AGREEING * space.cell * math.prod(grid.shape):
            return None
        return to_host(Continuation(laid, schedule).run()[-1].local)
