"""Finds the finest grids on which a pair can be solved in the memory that there is."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import FileGrid, Shape
from claire_py.images.prepared import largest_box
from claire_py.io.source import Source
from claire_py.kernels.backend import CPU, Backend
from claire_py.large.paging import memory_bytes
from claire_py.large.reducing import coarser_grid, shape_with
from claire_py.options import Options
from claire_py.runtime import gpu_memory, memory
from claire_py.runtime.allowance import bytes_text, memory_per_rank
from claire_py.runtime.world import World
from claire_py.solver.memory import footprint

_COPIES = 8  # Bytes a voxel of the two coarse images, which are kept.
_FEWEST_VOXELS = {2: 128**2, 3: 48**3}


def room_beside(sources: Sequence[Source], world: World) -> int:
    """Return the bytes that a rank has for solving, while it reads these in chunks."""
    caches = sum(memory_bytes(source, world) for source in sources)
    return memory_per_rank(world, memory.SHARE_OF_A_NODE) - caches


def _bytes_a_voxel(options: Options, channels: int, backend: Backend) -> tuple[int, int]:
    """Return those on the host, and on a GPU."""
    if "diffeo" not in options.stages:
        return memory.FILES, gpu_memory.FILES
    host, gpu = footprint(options, channels)
    return host if backend is CPU else memory.FILES, gpu


def whole_on_gpu(
    sources: Sequence[Source], options: Options, channels: int, world: World
) -> tuple[float, int]:
    """Return the most voxels of a solve without tiles, and the bytes that a GPU needs for each.

    There are none if the host could not hold that solve either.
    """
    grid = sources[0].file_grid.grid
    voxels = (laid := math.prod(largest_box(grid))) // options.shrink ** len(grid.axes)
    host, gpu = _bytes_a_voxel(options, channels, CPU)
    return gpu_memory.with_images(voxels, laid, gpu) * memory.fits(world, voxels, host), gpu


def require_some_grid(
    sources: Sequence[Source], options: Options, channels: int, world: World, backend: Backend = CPU
) -> None:
    """Refuse now what might otherwise be refused only once the pose is known."""
    voxels = math.prod(largest_box(sources[0].file_grid.grid))
    if not memory.fits(world, voxels, _bytes_a_voxel(options, channels, backend)[0]):
        coarse_shapes(sources, options, channels, world, backend)


def coarse_shapes(
    sources: Sequence[Source], options: Options, channels: int, world: World, backend: Backend = CPU
) -> list[Shape]:
    """Return them in the files' order of axes. channels: how many images there are to match."""
    room = room_beside(sources, world)
    per_voxel, on_gpu = _bytes_a_voxel(options, channels, backend)
    chunks = memory.with_chunks(0, world)

    def need(voxels: float) -> int:
        """Every rank holds all of the map once it is found."""
        solving = memory.predicted(voxels, per_voxel + _COPIES * channels, world.size)
        return max(solving, chunks + int(voxels * memory.MAP))

    def fits_gpu(voxels: float) -> bool:
        whole_map = gpu_memory.most_voxels(backend, 2 * gpu_memory.MAP)  # Tiles need the rest.
        return voxels <= whole_map and gpu_memory.fits(backend, world, voxels, on_gpu)

    def solvable(grid: FileGrid) -> bool:
        voxels = math.prod(largest_box(grid.grid))
        return need(voxels) <= room and fits_gpu(voxels)

    least = _FEWEST_VOXELS[len(sources[0].file_grid.grid.axes)]
    shapes = [_finest(source.file_grid, options.shrink, solvable, least) for source in sources]
    if None in shapes and not fits_gpu(2 * least):
        raise InputError(
            f"{gpu_memory.room_text(backend)}, which is too little for any grid; "
            "end the other programs on it, or use --device cpu"
        )
    if None in shapes:
        allowed = memory_per_rank(world)
        wanted = memory.rounded_up(need(2 * least) + allowed - room)
        raise InputError(
            f"{bytes_text(allowed)} of memory is too little for any grid; "
            f"allow at least {wanted}, as with --memory"
        )
    return [shape for shape in shapes if shape]


def _finest(
    grid: FileGrid, shrink: int, fits: Callable[[FileGrid], bool], least: int
) -> Shape | None:
    voxel = shrink * grid.grid.finest_spacing
    while not fits(coarser_grid(grid, shape := shape_with(grid, voxel))):
        if math.prod(shape) <= least or voxel > np.max(grid.spacing * grid.shape):
            return None
        voxel *= 1.005
    return shape
