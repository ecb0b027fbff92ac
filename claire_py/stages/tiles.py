"""Where the full grid does not fit in memory, refines the coarse map on tiles that overlap."""

import json
import math
from dataclasses import dataclass, replace

import numpy as np

from claire_py import boxes
from claire_py.errors import StoppedError
from claire_py.geometry import size_text
from claire_py.io.reducing import reduced, shape_with
from claire_py.pair.full import FullPair
from claire_py.pair.pair import Pair
from claire_py.pair.subject import index_box
from claire_py.parallel.stopping import stop_requested
from claire_py.runtime import gpu_memory, memory
from claire_py.runtime.heap import ROOM_FOR_GAPS, keep_freed_memory
from claire_py.solving.blending import Blend, Details, TileStore
from claire_py.solving.planning import PRECISIONS
from claire_py.solving.presets import finest_shrink, tile_recipe
from claire_py.solving.sizing import room_beside
from claire_py.solving.tiles import Side, TileSolver
from claire_py.solving.tiling import Tiling
from claire_py.stages.diffeo import Deformed
from claire_py.stages.metric import Choice
from claire_py.stages.records import Entry
from claire_py.stages.stage import Stage
from claire_py.transport.mapping import Mapping

_WORTH_REFINING = 1.05  # Times the size of the full image's voxels.
_MOST_VOXELS = 8_000_000  # A larger tile saves little overlap, and is seldom empty.
_BESIDE_THE_TILES = 48  # Bytes for each coarse voxel: the map, its strain, the images and masks.


@dataclass(frozen=True, kw_only=True)
class Tiled(Entry):
    """shape: of the lattice. solved: the tiles in which the images still disagreed."""

    shape: list[int]
    tile_shape: list[int]
    tiles: int
    solved: int
    repairs: int


class TileStage(Stage):
    gives = Tiled

    def wanted(self) -> bool:
        job, full = self.job, self.job.full
        if full is None or not job.records.of(Deformed) or self._coarseness(full) < _WORTH_REFINING:
            return False
        if job.records.last(Choice).cautious:  # The map is far smoother than any grid.
            return False
        plain = not job.guides.fingerprint and not job.options.along
        if not (fit := plain and job.records.last(Deformed).metric in ("lncc", "ncc")):
            job.run.warn(
                "the map has only the detail of the coarse grid, since tiles need a correlation "
                "metric, and take no guides and no --along; for more, allow more memory or ranks"
            )
        return fit

    @property
    def _optimizer(self) -> str:
        return "tao" if self.job.options.optimizer == "tao" else "builtin"

    def _coarseness(self, full: FullPair) -> float:
        """Return the size of the coarse voxels, over that which the options ask for."""
        own = full.sources[0].file_grid
        wanted = shape_with(own, self.job.options.shrink * own.grid.finest_spacing)
        return float(np.divide(wanted, full.shapes[0]).max())

    def run(self, pair: Pair, so_far: Mapping) -> tuple[Mapping, Tiled]:
        job, full, began = self.job, self.job.full, self.job.run.seconds
        assert full is not None
        world, coarse, note = job.run.world, so_far.replicated(), full.scratch.path("tiles.json")
        sides = [self._side(full, pair, coarse, i) for i in (0, 1)]
        kept = world.broadcast(world.leads and note.exists() and json.loads(note.read_text())) or {}
        tiling = self._tiling(full, pair, sides[0], kept.get("counts"))
        pair.release()
        store, count = TileStore(tiling, full.scratch), len(tiling.supports)
        details = Details(tiling.grid, coarse.deformations[0], full.region, full.scratch)

        def remember(**facts: object) -> None:
            kept.update(facts)
            with world.together():
                if world.leads:
                    note.with_suffix(".new").write_text(json.dumps(kept))
                    note.with_suffix(".new").replace(note)

        if "solved" not in kept:
            remember(counts=tiling.counts)
            self._solve(store, sides, coarse, full)
            with world.together():
                speeds = np.array([store.speed(tile) for tile in range(count)])
            bound = job.records.last(Deformed).det_bound
            repairs = details.write(Blend(store, speeds, coarse.backend), bound)
            remember(solved=int(np.count_nonzero(speeds)), repairs=repairs)
            if world.leads:
                store.discard()
        if kept["repairs"] is None:
            job.run.warn("the tiles would break the bound on det J, so the map stays coarse")
        elif kept["solved"]:
            so_far = replace(so_far, deformations=(details.map, *so_far.deformations[1:]))
        return so_far, Tiled(
            stage=self.name,
            seconds=job.run.seconds - began,
            shape=list(sides[0].source.file_grid.grid.shape),
            tile_shape=list(tiling.shape),
            tiles=count,
            solved=kept["solved"] * (kept["repairs"] is not None),
            repairs=kept["repairs"] or 0,
        )

    def _side(self, full: FullPair, pair: Pair, coarse: Mapping, side: int) -> Side:
        source, region = full.sources[side], full.region
        voxel = finest_shrink(self.job.options) * region.finest_spacing
        voxel *= region.growth(coarse.matrix) if side else 1
        own = source.file_grid.grid.finest_spacing
        if (times := round(voxel / own)) > 1:  # Any other factor would blur it unevenly.
            shape = shape_with(source.file_grid, times * own)
            source = reduced(source, shape, self.job.run.world).source
        return Side.of(source, pair.subjects[side], pair.sources[side].grey(self.job.run.world))

    def _tiling(self, full: FullPair, pair: Pair, fixed: Side, counts: list[int] | None) -> Tiling:
        """counts: those of the run that this one resumes."""
        world, lattice = self.job.run.world, fixed.source.file_grid.grid
        low, high = index_box(lattice, pair.fixed.content, 0.02)
        box = boxes.box_of(low.clip(0), np.minimum(high, lattice.shape))
        room = room_beside(full.originals, world) - memory.INTERPRETER
        room -= _BESIDE_THE_TILES * math.prod(full.shapes[0])
        options = self.job.options
        features = self._optimizer, options.preconditioner, options.solver
        most = room / memory.solver_bytes("lncc", options.precision, *features)
        beside = gpu_memory.MAP * math.prod(full.shapes[0])
        on_gpu = gpu_memory.most_voxels(
            self.job.run.backend, gpu_memory.solver_bytes(*features), beside
        )
        tiling = Tiling.over(lattice, box, min(most, on_gpu, _MOST_VOXELS))
        tiling = Tiling(tiling.grid, tuple(counts)) if counts else tiling
        keep_freed_memory(ROOM_FOR_GAPS * math.prod(tiling.shape) < most)
        return tiling

    def _solve(self, store: TileStore, sides: list[Side], coarse: Mapping, full: FullPair) -> None:
        run, options, tiling = self.job.run, self.job.options, store.tiling
        world, count = run.world, len(tiling.supports)
        length = full.region.longest_side / (2 * math.pi)
        solver = TileSolver(sides[0], sides[1], coarse, length, PRECISIONS[options.precision])
        space = solver.space_on(tiling.grid.part(tiling.window(0)))
        metric = self.job.records.last(Deformed).metric
        recipe = tile_recipe(options, metric, space, self._optimizer, self._coarseness(full))
        waiting = world.broadcast([tile for tile in range(count) if not store.has(tile)])
        lattice = size_text(sides[0].source.file_grid.grid.shape)
        run.tell(self.name, f"refining on {lattice}, in {count} tiles of {size_text(tiling.shape)}")
        for first in range(0, len(waiting), world.size):
            with world.together():
                for tile in waiting[first : first + world.size][world.rank :][:1]:
                    store.keep(tile, solver.velocity(tiling.grid.part(tiling.window(tile)), recipe))
            done = count - len(waiting[first + world.size :])
            run.tell(self.name, f"{done} of {count} tiles are done")
            if world.max(stop_requested.is_set()) and self.job.checkpoints is not None:
                raise StoppedError(f"stopped by a signal, after {done} tiles; go on with --resume")
