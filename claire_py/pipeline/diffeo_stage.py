"""The diffeomorphic stage: from two prepared images to velocities."""

import math
from typing import Any

import numpy as np

from claire_py.diffeo import tao
from claire_py.diffeo.continuation import Continuation
from claire_py.diffeo.recipe import Recipe
from claire_py.diffeo.scene import Scene
from claire_py.diffeo.settings import Monitor
from claire_py.errors import InputError
from claire_py.geometry import Array, move_points
from claire_py.kernels.fourier import fast_length
from claire_py.parallel.volume import Volume
from claire_py.parallel.world import World
from claire_py.pipeline import memory
from claire_py.pipeline.checkpoint import Checkpoints
from claire_py.pipeline.heap import keep_freed_memory
from claire_py.pipeline.linear_stages import size_text
from claire_py.pipeline.options import Options
from claire_py.pipeline.presets import recipe_for
from claire_py.pipeline.run import Run
from claire_py.pipeline.subject import Subject, index_box, windowed
from claire_py.spectral.blurring import blurred
from claire_py.spectral.space import Space
from claire_py.transport.mapping import Mapping, regrid, resample

# Room around the content, so that nothing wraps; more where the anatomy goes on beyond the image.
_MARGIN, _MARGIN_IF_CUT_OFF = 0.04, 0.05
_ROOM_FOR_GAPS = 1.5
PRECISIONS: dict[str, np.dtype] = {"single": np.dtype(np.float32), "double": np.dtype(np.float64)}


def choose_optimizer(options: Options, world: World) -> str:
    if options.optimizer == "builtin":
        return "builtin"
    obstacle = (
        "TAO has no plain descent; use --optimizer builtin"
        if options.solver == "descent"
        else tao.obstacle(world)
    )
    if options.optimizer == "tao":
        if obstacle:
            raise InputError(f"--optimizer tao cannot run: {obstacle}")
        return "tao"
    narrower = (
        not obstacle
        and np.dtype(tao.petsc().ScalarType).itemsize < PRECISIONS[options.precision].itemsize
    )
    return "builtin" if obstacle or narrower or options.lean else "tao"


def plan(options: Options, metric: str, space: Space, run: Run) -> tuple[Recipe, dict[str, Any]]:
    """Return the recipe, lean if nothing else fits in memory, and what the report says of it."""
    grid, world, optimizer = space.grid, run.world, choose_optimizer(options, run.world)
    voxels = grid.size / options.shrink ** len(grid.axes)

    def per_voxel() -> int:
        return memory.solver_bytes(
            metric, options.precision, optimizer, options.preconditioner, options.solver
        )

    lean = options.lean or not memory.fits(world, voxels, per_voxel())
    if lean and options.optimizer == "auto":
        optimizer = "builtin"
    need = memory.require(
        world,
        voxels,
        per_voxel(),
        "the diffeo stage",
        f", or solve on a coarser grid with --shrink {2 * options.shrink}",
    )
    keep_freed_memory(not lean and memory.fits(world, _ROOM_FOR_GAPS * voxels, per_voxel()))
    longest, voxel = (
        grid.longest_side / grid.finest_spacing,
        float(np.exp(np.log(space.spacing[grid.axes]).mean())),
    )
    recipe = recipe_for(options, metric, longest, voxel, optimizer)
    return recipe, {"optimizer": optimizer, "lean": lean, "predicted_bytes_per_rank": need}


def solver_space(
    fixed: Subject, moving: Subject, matrix: Array, options: Options, stopped: Volume | None = None
) -> tuple[Space, Array]:
    """Return the space around both images' content, and its first index in the fixed image.

    stopped: a velocity from a checkpoint, whose space it must be.
    """
    grid, content = fixed.grid, fixed.content
    if fixed.mask is None:
        content = np.r_[content, move_points(np.linalg.inv(matrix), moving.content)]
    low, high = index_box(grid, content, _MARGIN_IF_CUT_OFF if fixed.cut_off else _MARGIN)
    shape = np.array([fast_length(int(n)) for n in high - low])
    first = low - (shape - (high - low)) // 2
    if stopped is not None:
        first = np.rint(move_points(grid.to_index, stopped.grid.affine[:3, 3])).astype(int)
        shape = np.rint(stopped.grid.spacing * stopped.grid.shape / grid.spacing).astype(int)
    spacing = grid.spacing * 2 * math.pi / grid.longest_side
    return Space(
        grid.window(first, shape), fixed.image.world, spacing, PRECISIONS[options.precision]
    ), first


def make_scene(
    fixed: Subject, moving: Subject, so_far: Mapping, metric: str, space: Space, first: Array
) -> Scene:
    grid, shape, image = space.grid, np.array(space.grid.shape), moving.image
    reach = grid.finest_spacing * abs(np.linalg.det(so_far.matrix[:3, :3])) ** (1 / len(grid.axes))
    if reach > 1.5 * moving.grid.finest_spacing:
        image = blurred(image, 0.4 * reach)
    warp = so_far.warp(grid) if so_far.deformations else None

    def carried(volume: Volume, order: int, outside: float | None) -> Volume:
        return (
            regrid(volume, grid, so_far.matrix, order, outside)
            if warp is None
            else resample(volume, warp, order, outside)
        )

    def channels(volume: Volume, subject: Subject) -> Volume:
        scale = (
            subject.peak if metric == "ssd" else 1.0
        )  # The paper's β is for intensities in [0, 1].
        return Volume(
            grid, space.world, (volume.block / scale).astype(space.dtype, copy=False)[None]
        )

    def mask_of(subject: Subject) -> Volume | None:
        block = (
            np.ones_like(subject.image.block) if subject.mask is None and subject.cut_off else None
        )
        return subject.mask if block is None else subject.image.holding(block)

    fixed_mask, moving_mask = mask_of(fixed), mask_of(moving)
    masks = [
        fixed_mask and windowed(fixed_mask, first, shape, outside=0),
        moving_mask and carried(moving_mask, 1, 0),
    ]
    masks = [mask and mask.holding(mask.block.astype(space.dtype, copy=False)) for mask in masks]
    return Scene(
        space,
        fixed.grid,
        channels(windowed(fixed.image, first, shape), fixed),
        channels(carried(image, 3, None if moving.cut_off else moving.background), moving),
        masks[0],
        masks[1],
    )


def solve(
    solver: Continuation, run: Run, checkpoints: Checkpoints | None = None
) -> tuple[list[Volume], dict[str, Any]]:
    """Return the velocities, and the stage's record."""
    began, recipe = run.seconds, solver.recipe

    def stepped(monitor: Monitor) -> None:
        now = solver.state.spent
        run.tell(
            "diffeo",
            f"{size_text(now['shape'])}, beta {now['beta']:.2g}, step {now['steps']}: mismatch "
            f"{now['relative_mismatch']:.4f}, gradient {monitor.relative_gradient:.3f}, "
            f"{now['products']} products",
        )
        if checkpoints is not None:
            checkpoints.offer(solver)

    if checkpoints is not None and checkpoints.solver is not None:
        solver.restore(checkpoints.solver, checkpoints.fields)
        checkpoints.fields = {
            name: field for name, field in checkpoints.fields.items() if name == "bspline"
        }
    velocities, levels = solver.run(stepped), solver.state.history
    final = (
        next((level for level in reversed(levels) if level.get("accepted", True)), levels[-1])
        if recipe.levels[-1].search == "down"
        else levels[-1]
    )
    # A round whose last level was undone has added nothing.
    ends = {level["round"]: level for level in levels}.values()
    if final.get("undone"):
        kept = [level for level in ends if not level.get("undone")]
        final = kept[-1] if kept else final | {"relative_mismatch": 1.0, "stopped_by": "objective"}
        if not kept:
            run.warn("no deformation kept the blocks in their places, so the map is linear")
    return velocities, {
        "stage": "diffeo",
        "metric": recipe.metric,
        "model": recipe.regulariser.model,
        "symmetric": recipe.symmetric,
        "beta": final["beta"],
        "det_bound": recipe.det_bound,
        "converged": final["stopped_by"] in ("gradient", "objective")
        or (final["stopped_by"] == "line search" and final["relative_gradient"] < 0.5),
        "objective": final["objective"][-1],
        "relative_mismatch": final["relative_mismatch"],
        "levels": levels,
        "seconds": run.seconds - began,
    }
