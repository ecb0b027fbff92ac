"""Where the full grid does not fit in memory, refines the coarse map on tiles that overlap."""

import json
import math
from dataclasses import dataclass, field, replace

import numpy as np

from claire_py import boxes
from claire_py.errors import StoppedError
from claire_py.geometry import size_text
from claire_py.images.prepared import index_box
from claire_py.large.blending import BlendedVelocity, DetailWriter, TileStore
from claire_py.large.coarse import LargePair
from claire_py.large.reducing import reduced, shape_with
from claire_py.large.sizing import room_beside
from claire_py.large.tiles import TileSolver, TileSource
from claire_py.large.tiling import Tiling
from claire_py.maps.mapping import Mapping
from claire_py.options import Options
from claire_py.pipeline.diffeo import DiffeoRecord
from claire_py.pipeline.guides import Guides
from claire_py.pipeline.libraries import PRECISIONS
from claire_py.pipeline.pair import Pair
from claire_py.pipeline.records import UNSTORED, StageRecord
from claire_py.pipeline.schedules import ModelChoice, finest_shrink, tile_schedule
from claire_py.runtime import gpu_memory, memory
from claire_py.runtime.heap import ROOM_FOR_GAPS, keep_freed_memory
from claire_py.runtime.run import Run
from claire_py.runtime.stopping import stop_requested
from claire_py.solver.memory import footprint

_WORTH_REFINING = 1.05  # Times the size of the full image's voxels.
_MARGIN = 0.02  # Of the longest side, around the content.
_MOST_VOXELS = 8_000_000  # A larger tile saves little overlap, and is seldom empty.
_BESIDE_THE_TILES = 48  # Bytes for each coarse voxel: the map, its strain, the images and masks.


@dataclass(frozen=True, kw_only=True)
class TilesRecord(StageRecord):
    """shape: of the lattice. solved: the tiles in which the images still disagreed.

    det_range: of the deformation with their detail, if it is known.
    """

    shape: list[int]
    tile_shape: list[int]
    tiles: int
    solved: int
    repairs: int
    optimizer: str | None = None
    det_range: tuple[float, float] | None = field(default=None, metadata=UNSTORED)


def can_refine(
    large: LargePair,
    options: Options,
    choice: ModelChoice,
    solved: DiffeoRecord,
    guides: Guides,
    run: Run,
) -> bool:
    """A smooth map is far smoother than any grid, so it lacks nothing."""
    if _coarseness(large, options) < _WORTH_REFINING or (choice.smooth and not options.beta):
        return False
    if not (fit := not (guides.fingerprint or options.along) and solved.metric in ("lncc", "ncc")):
        run.warn(
            "the map has only the detail of the coarse grid, since tiles need a correlation "
            "metric, and take no guides and no --along; for more, allow more memory or ranks"
        )
    return fit


def refine(
    pair: Pair,
    so_far: Mapping,
    large: LargePair,
    options: Options,
    solved: DiffeoRecord,
    resumable: bool,
    run: Run,
) -> tuple[Mapping, TilesRecord]:
    began, world = run.seconds, run.world
    options = replace(options, optimizer=solved.optimizer)
    coarse, note = so_far.replicated(), large.scratch.path("tiles.json")
    sides = [_source(large, pair, coarse, side, options) for side in (0, 1)]
    kept = world.broadcast(world.leads and note.exists() and json.loads(note.read_text())) or {}
    tiling = _tiling(large, pair, sides[0], kept.get("counts"), options, run)
    pair.release()
    store, count = TileStore(tiling, large.scratch), len(tiling.supports)
    details = DetailWriter(tiling.grid, coarse.deformations[0], large.region, large.scratch)

    def remember(**facts: object) -> None:
        kept.update(facts)
        with world.together():
            if world.leads:
                note.with_suffix(".new").write_text(json.dumps(kept))
                note.with_suffix(".new").replace(note)

    if "solved" not in kept:
        remember(counts=tiling.counts)
        _solve(store, sides, coarse, large, options, solved.metric, resumable, run)
        with world.together():
            speeds = np.array([store.speed(tile) for tile in range(count)])
        held = details.write(BlendedVelocity(store, speeds, coarse.backend), solved.det_bound)
        remember(
            solved=int(np.count_nonzero(speeds)), repairs=held and held[0], det=held and held[1:]
        )
        if world.leads:
            store.discard()
    det_range = solved.det_range
    if kept["repairs"] is None:
        run.warn("the tiles would break the bound on det J, so the map stays coarse")
    elif kept["solved"]:
        so_far = replace(so_far, deformations=(details.map, *so_far.deformations[1:]))
        det_range = kept.get("det")
    return so_far, TilesRecord(
        stage="tiles",
        seconds=run.seconds - began,
        shape=list(sides[0].source.file_grid.grid.shape),
        tile_shape=list(tiling.shape),
        tiles=count,
        solved=kept["solved"] * (kept["repairs"] is not None),
        repairs=kept["repairs"] or 0,
        optimizer=options.optimizer,
        det_range=det_range,
    )


def _coarseness(large: LargePair, options: Options) -> float:
    """Return the size of the coarse voxels, over that which the options ask for."""
    own = large.sources[0].file_grid
    wanted = shape_with(own, options.shrink * own.grid.finest_spacing)
    return float(np.divide(wanted, large.shapes[0]).max())


def _source(
    large: LargePair, pair: Pair, coarse: Mapping, side: int, options: Options
) -> TileSource:
    source, region, world = large.sources[side], large.region, large.scratch.world
    voxel = finest_shrink(options) * region.finest_spacing
    voxel *= region.growth(coarse.matrix) if side else 1
    own = source.file_grid.grid.finest_spacing
    if (times := round(voxel / own)) > 1:  # Any other factor would blur it unevenly.
        source = reduced(source, shape_with(source.file_grid, times * own), world).source
    return TileSource.of(source, pair.images[side], pair.sources[side].grey(world))


def _tiling(
    large: LargePair,
    pair: Pair,
    fixed: TileSource,
    counts: list[int] | None,
    options: Options,
    run: Run,
) -> Tiling:
    """counts: those of the run that this one resumes."""
    lattice, coarse_voxels = fixed.source.file_grid.grid, math.prod(large.shapes[0])
    low, high = index_box(lattice, pair.fixed.content, _MARGIN)
    box = boxes.box_of(low.clip(0), np.minimum(high, lattice.shape))
    room = room_beside(large.originals, run.world) - memory.INTERPRETER
    host, gpu = footprint(options)
    most = (room - _BESIDE_THE_TILES * coarse_voxels) / host
    on_gpu = gpu_memory.most_voxels(run.backend, gpu, gpu_memory.MAP * coarse_voxels)
    tiling = Tiling.over(lattice, box, min(most, on_gpu, _MOST_VOXELS))
    tiling = Tiling(tiling.grid, tuple(counts)) if counts else tiling
    keep_freed_memory(ROOM_FOR_GAPS * math.prod(tiling.shape) < most)
    return tiling


def _solve(
    store: TileStore,
    sides: list[TileSource],
    coarse: Mapping,
    large: LargePair,
    options: Options,
    metric: str,
    resumable: bool,
    run: Run,
) -> None:
    tiling, world, count = store.tiling, run.world, len(store.tiling.supports)
    length = large.region.longest_side / (2 * math.pi)
    dtype, fft = PRECISIONS[options.precision], options.fft.replace("auto", "builtin")
    solver = TileSolver(sides[0], sides[1], coarse, length, dtype, fft)
    space = solver.space_on(tiling.grid.part(tiling.window(0)))
    schedule = tile_schedule(options, metric, space, _coarseness(large, options))
    waiting = world.broadcast([tile for tile in range(count) if not store.has(tile)])
    lattice = size_text(sides[0].source.file_grid.grid.shape)
    run.tell("tiles", f"refining on {lattice}, in {count} tiles of {size_text(tiling.shape)}")
    for first in range(0, len(waiting), world.size):
        with world.together():
            for tile in waiting[first : first + world.size][world.rank :][:1]:
                store.keep(tile, solver.velocity(tiling.grid.part(tiling.window(tile)), schedule))
        done = count - len(waiting[first + world.size :])
        run.tell("tiles", f"{done} of {count} tiles are done")
        if world.max(stop_requested.is_set()) and resumable:
            raise StoppedError(f"stopped by a signal, after {done} tiles; go on with --resume")
