"""The images that a map gives, as streams of blocks."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from claire_py import boxes
from claire_py.geometry import Array, Box, FileGrid
from claire_py.io.source import LPS, ONE_VOLUME, Contents, Source, native
from claire_py.io.streaming import Stream
from claire_py.kernels.backend import CPU, to_host
from claire_py.parallel.volume import Volume
from claire_py.parallel.world import ALONE
from claire_py.transport.blockwise import jacobian_on, read_in_pieces
from claire_py.transport.interpolators import KEEP_VALUES, REACH, reader_for
from claire_py.transport.mapping import Reader
from claire_py.transport.paged import pieces
from claire_py.transport.route import Route
from claire_py.transport.turning import turned

_FLOAT = np.dtype(np.float32)


def carried_type(image: Source, how: str) -> np.dtype:
    if how not in KEEP_VALUES or image.vectors or image.tensors:
        return _FLOAT
    return native(image.dtype)


def turned_like(image: Source, parts: list[Volume], warp: Volume) -> list[Volume]:
    return turned(parts, warp, np.eye(3) if image.vectors == "RAS" else LPS[:3, :3], image.tensors)


def carried(route: Route, image: Source, grid: FileGrid, how: str, grey: bool = False) -> Stream:
    """Return the image on the grid. image: as `paged` gives it. grey: only its luminance."""
    own, directed = image.file_grid.grid, bool(image.vectors or image.tensors) and not grey
    dtype, brightest = carried_type(image, how), None
    if dtype is not _FLOAT:  # A scaled file gives other numbers than it holds.
        dtype = native(image.block(boxes.whole((1, 1, 1)), 0).dtype)
    elif image.colour and how in ("cubic", "sinc"):  # Overshoot would not fit in a byte.
        brightest = np.zeros(image.volumes)
        for volume, box in image.slab_boxes():
            brightest[volume] = max(brightest[volume], image.block(box, volume).max())

    def volumes(box: Box) -> Iterator[Array]:
        indices = route.indices(grid.grid.part(box), own)
        parts = list(pieces(indices, own.shape, REACH[how]))
        for volume in range(1 if grey else image.volumes):

            def fetch(near: Box, volume: int = volume) -> Reader:
                if grey and image.colour:
                    return reader_for(image.grey(ALONE, near).on(route.backend), how)
                values = image.inner(near, volume)
                if how in KEEP_VALUES:
                    values = np.ascontiguousarray(values, dtype)
                elif not np.can_cast(values.dtype, dtype):
                    values = values.astype(dtype)
                return reader_for(Volume(own.part(near), ALONE, values).on(route.backend), how)

            block = to_host(read_in_pieces(indices, parts, own, fetch))
            yield block if brightest is None else block.clip(0, brightest[volume], out=block)

    def with_directions(box: Box) -> Iterator[Array]:
        wider = boxes.grown(box, 1, grid.grid.shape)
        warp = route.warp(grid.grid.part(wider)).on(CPU)
        for part in turned_like(image, list(map(warp.holding, volumes(wider))), warp):
            yield part.block[boxes.within(box, wider)]

    make = with_directions if directed else volumes
    return Stream(grid, ONE_VOLUME if grey else image, dtype, make, how in KEEP_VALUES)


def of_warp(
    route: Route, grid: FileGrid, contents: Contents, frames: Callable[[Volume], Iterable[Volume]]
) -> Stream:
    """frames: makes the volumes from any part of the warp."""

    def make(box: Box) -> Iterator[Array]:
        return (to_host(frame.block) for frame in frames(route.warp(grid.grid.part(box))))

    return Stream(grid, contents, _FLOAT, make)


def jacobian(route: Route, grid: FileGrid) -> Stream:
    return Stream(
        grid, ONE_VOLUME, _FLOAT, lambda box: [to_host(jacobian_on(route, grid.grid, box))]
    )
