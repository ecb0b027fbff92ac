"""The images that a map gives, as streams of chunks."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from claire_py import boxes
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Box, FileGrid, polar
from claire_py.images.background import sample_in
from claire_py.images.casting import as_stored
from claire_py.images.sampling import Sampling
from claire_py.io.nifti_header import ALONG_LPS
from claire_py.io.source import LPS, LUMINANCE, ONE_VOLUME, Contents, Source, native
from claire_py.kernels.backend import CPU, to_host
from claire_py.large.chunks import jacobian_on, read_in_pieces
from claire_py.large.paged import pieces
from claire_py.large.streaming import ImageStream
from claire_py.maps.composite import CompositeTransform
from claire_py.maps.interpolators import reach_of, reader_for
from claire_py.maps.mapping import Reader
from claire_py.maps.reorientation import turned
from claire_py.runtime.world import ALONE, World

_FLOAT = np.dtype(np.float32)


def _axes_of(image: Source, grid: FileGrid) -> Array:
    """Return the directions of the image's components on that grid, as columns in RAS."""
    if image.vectors in ("LPS", "RAS"):
        return np.eye(3) if image.vectors == "RAS" else LPS[:3, :3]
    return polar(grid.cosines)[0]


def turned_like(image: Source, parts: list[Volume], warp: Volume, grid: FileGrid) -> list[Volume]:
    """grid: of the output."""
    before, after = _axes_of(image, image.file_grid), _axes_of(image, grid)
    return turned(parts, warp, before, after, image.tensors)


def direction_notes(image: Source, grid: FileGrid) -> list[str]:
    """Warn where a file does not say what its components follow, and that makes a difference."""
    sides = (_axes_of(image, one) for one in (image.file_grid, grid))
    if image.vectors != "either" or all(np.allclose(s, LPS[:3, :3], atol=1e-3) for s in sides):
        return []
    return [
        f"{image.name} is taken to hold vectors along its voxel axes, as ANTs takes it; "
        f"if they follow LPS, as a displacement's do, set its intent_name to {ALONG_LPS}"
    ]


def carried(
    composite: CompositeTransform,
    image: Source,
    grid: FileGrid,
    sampling: Sampling,
    world: World,
    footprint: Array | None = None,
    grey: bool = False,
) -> ImageStream:
    """Return the image on the grid. image: as `paged` gives it. grey: only its luminance."""
    own, how, directed = image.file_grid.grid, sampling.how, bool(image.intent) and not grey
    dtype, brightest = sampling.dtype(image), None
    reach = reach_of(how, np.eye(3) if footprint is None else footprint)
    if sampling.exact and not directed:  # A scaled file gives other numbers than it holds.
        dtype = native(image.read_box(boxes.whole((1, 1, 1)), 0).dtype)
    elif image.colour and how in ("cubic", "sinc"):  # Overshoot would not fit in a byte.
        brightest = np.zeros(image.volumes)
        for volume, box in image.slab_boxes():
            brightest[volume] = max(brightest[volume], image.read_box(box, volume).max())
    if not grey:
        sampling.require_held(image, dtype)
    with world.together():
        fills = list(sampling.fills(image, lambda i: sample_in(image, i))) if world.leads else []
    fills = world.broadcast(fills)
    if grey and image.colour and sampling.fill is None:
        fills = [float(np.dot(LUMINANCE, fills[:3]))]

    def volumes(box: Box) -> Iterator[Array]:
        indices = composite.indices(grid.grid.part(box), own)
        parts = list(pieces(indices, own.shape, reach))
        for volume in range(1 if grey else image.volumes):

            def fetch(near: Box, volume: int = volume) -> Reader:
                if grey and image.colour:
                    return reader_for(image.grey(ALONE, near).on(composite.backend), how)
                values = image.inner(near, volume)
                if sampling.exact:
                    values = np.ascontiguousarray(values, dtype)
                elif not np.can_cast(values.dtype, dtype):
                    values = values.astype(dtype)
                part = Volume(own.part(near), ALONE, values).on(composite.backend)
                return reader_for(part, how, footprint)

            chunk = to_host(read_in_pieces(indices, parts, own, fetch, fills[volume]))
            if brightest is not None:
                chunk.clip(0, max(brightest[volume], fills[volume]), out=chunk)
            yield chunk

    def with_directions(box: Box) -> Iterator[Array]:
        wider = boxes.grown(box, 1, grid.grid.shape)
        warp = composite.warp(grid.grid.part(wider)).on(CPU)
        for part in turned_like(image, list(map(warp.holding, volumes(wider))), warp, grid):
            yield part.local[boxes.within(box, wider)]

    def make(box: Box) -> Iterator[Array]:
        made = with_directions(box) if directed else volumes(box)
        return (as_stored(chunk, sampling.stored) for chunk in made)

    stored = dtype if sampling.stored is None else sampling.stored
    return ImageStream(grid, ONE_VOLUME if grey else image, stored, make, sampling.exact)


def of_warp(
    composite: CompositeTransform,
    grid: FileGrid,
    contents: Contents,
    frames: Callable[[Volume], Iterable[Volume]],
) -> ImageStream:
    """frames: makes the volumes from any part of the warp."""

    def make(box: Box) -> Iterator[Array]:
        return (to_host(frame.local) for frame in frames(composite.warp(grid.grid.part(box))))

    return ImageStream(grid, contents, _FLOAT, make)


def jacobian(composite: CompositeTransform, grid: FileGrid) -> ImageStream:
    return ImageStream(
        grid, ONE_VOLUME, _FLOAT, lambda box: [to_host(jacobian_on(composite, grid.grid, box))]
    )
