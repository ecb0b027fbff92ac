"""The images of a result: each one whole, and as a stream of chunks."""

import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from claire_py import boxes
from claire_py.fields.filters import convolution
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Box, FileGrid, Grid, last_axes
from claire_py.images.sampling import Sampling
from claire_py.io import matrices
from claire_py.io.reading import open_image
from claire_py.io.source import ONE_VOLUME, Contents, Source
from claire_py.io.writing import as_field, itk_components
from claire_py.kernels.arrays import copied
from claire_py.kernels.backend import to_host
from claire_py.kernels.points import map_points
from claire_py.large import streams
from claire_py.large.paged import Paged
from claire_py.large.paging import paged
from claire_py.large.scratch import Scratch
from claire_py.large.streaming import ImageStream
from claire_py.maps.composite import CompositeTransform
from claire_py.maps.mapping import Mapping, before_its_matrix, regrid_vectors
from claire_py.results.confidence import confidence_on
from claire_py.results.finished import Registration, log_of_deformation
from claire_py.results.outputs import ANTS_INVERSE, ANTS_WARP, COMPOSITES, IMAGES, Outputs
from claire_py.runtime.world import ALONE, World


class ResultImage(NamedTuple):
    """whole: gives its volumes. stream: is given the map as every rank holds it whole.

    matrix: of a composite, which follows this field. spent: it needs the room of the kept warp.
    """

    grid: FileGrid
    contents: Contents
    whole: Callable[[], Iterable[Volume]]
    stream: Callable[[Mapping, Scratch], ImageStream]
    matrix: Array | None = None
    spent: bool = False


def images_of(finished: Registration, outputs: Outputs) -> dict[str, ResultImage]:
    """Return them by the names of their files, with those first that share the kept warp."""
    every = _pictures(finished) | _fields(finished)
    named = {outputs.image(stem): every[stem] for stem in IMAGES if stem in outputs.stems}
    for stem, names in (("ants", (ANTS_WARP, ANTS_INVERSE)), ("composite", COMPOSITES)):
        named |= {name: every[name] for name in names if stem in outputs.stems}
    return dict(sorted(named.items(), key=lambda entry: entry[1].spent))


def _pictures(finished: Registration) -> dict[str, ResultImage]:
    fixed, world = finished.fixed, finished.world

    def carried(inverse: bool, mapping: Mapping, scratch: Scratch) -> ImageStream:
        given = finished.inverse_warped if inverse else finished.warped
        if isinstance(given, Path):
            image, composite = open_image(given, world, in_chunks=True), CompositeTransform([])
        else:
            assert isinstance(given, Source)
            image, composite = given, mapping.composite(inverse)
        image = paged(image, scratch, "fixed" if inverse else "moving")
        sampling = Sampling() if inverse else finished.sampling
        grid = finished.moving if inverse else fixed
        return streams.carried(composite, image, grid, sampling, world, grey=True)

    def confidence(mapping: Mapping, scratch: Scratch) -> ImageStream:
        def make(box: Box) -> list[Array]:
            return [confidence_on(finished.stored_confidence(), fixed.grid.part(box)).local]

        return ImageStream(fixed, ONE_VOLUME, np.dtype(np.float32), make)

    def det(mapping: Mapping, scratch: Scratch) -> ImageStream:
        return streams.jacobian(mapping.composite(), fixed)

    def log_det(mapping: Mapping, scratch: Scratch) -> ImageStream:
        plain = det(mapping, scratch)
        logarithm = functools.partial(log_of_deformation, matrix=mapping.matrix)
        return replace(plain, make=lambda box: map(logarithm, plain.make(box)))

    def one(
        whole: Callable[[], Volume], stream: Callable[[Mapping, Scratch], ImageStream]
    ) -> ResultImage:
        return ResultImage(fixed, ONE_VOLUME, lambda: [whole()], stream)

    back = one(finished.inverse_warped_volume, functools.partial(carried, True))
    return {
        "warped": one(finished.warped_volume, functools.partial(carried, False)),
        "jacobian": one(finished.jacobian, det),
        "log_jacobian": one(finished.log_jacobian, log_det),
        "confidence": one(finished.confidence_volume, confidence),
        "inverse_warped": back._replace(grid=finished.moving, spent=True),
    }


def _fields(finished: Registration) -> dict[str, ResultImage]:
    fixed, moving, matrix = finished.fixed, finished.moving, finished.mapping.matrix
    back = np.linalg.inv(matrix)

    def field(
        grid: FileGrid,
        whole: Callable[[], Volume],
        chunked: Callable[[Mapping], CompositeTransform],
        frames: Callable[[Volume], Iterable[Volume]] | None = None,
    ) -> ResultImage:
        contents = as_field(grid) if frames is None else Contents(channels=3)
        parts = frames or functools.partial(itk_components, grid=grid)

        def stream(mapping: Mapping, _: Scratch) -> ImageStream:
            return streams.of_warp(chunked(mapping), grid, contents, parts)

        return ResultImage(grid, contents, lambda: parts(whole()), stream)

    def of_map(grid: FileGrid, chunked: Callable[[Mapping], CompositeTransform]) -> ResultImage:
        def whole() -> Volume:
            return chunked(finished.mapping).warp(grid.grid, finished.world)

        return field(grid, whole, chunked)._replace(spent=True)

    bent = field(
        fixed,
        lambda: before_its_matrix(finished.warp(), matrix),
        lambda mapping: mapping.composite().then(back),
    )
    velocity = field(fixed, lambda: _in_world(finished.mapping.flows[0].velocity, fixed), _velocity)
    # The inverse composite's field lies on the moving grid, and so covers all of that image.
    unbent = of_map(moving, lambda mapping: mapping.composite(True).then(matrix))
    return {
        "warp": field(fixed, finished.warp, Mapping.composite),
        "fsl": field(fixed, finished.warp, Mapping.composite, lambda w: _fsl(w, fixed, moving)),
        "velocity": velocity._replace(spent=True),
        "inverse_warp": of_map(moving, lambda mapping: mapping.composite(True)),
        ANTS_WARP: bent,
        ANTS_INVERSE: _inverse_for_ants(finished),
        COMPOSITES[0]: bent._replace(matrix=matrix),
        COMPOSITES[1]: unbent._replace(matrix=back),
    }


def _inverse_for_ants(finished: Registration) -> ResultImage:
    """ANTs keeps it on the fixed grid, and so reads it between its nodes.

    Linear interpolation there blurs by a twelfth of the second differences. That is taken off
    beforehand, unless the moving image's nodes fall on these.
    """
    fixed, moving, matrix = finished.fixed, finished.moving.grid, finished.mapping.matrix
    places = fixed.grid.to_index @ np.linalg.solve(matrix, moving.affine)
    share = np.float32(np.abs(places - np.rint(places)).max() > 1e-4) / 12

    def on(grid: Grid, mapping: Mapping, world: World) -> Iterator[Volume]:
        warp = replace(mapping, matrix=np.eye(4)).composite(True).warp(grid, world)
        weights = np.array([-share, 1 + 2 * share, -share])
        taps = [convolution(n, weights, "edge") for n in grid.shape]
        return (part.filtered(taps) for part in itk_components(warp, fixed))

    def stream(mapping: Mapping, _: Scratch) -> ImageStream:
        def make(box: Box) -> Iterator[Array]:
            wider = boxes.grown(box, 1, fixed.grid.shape)
            parts = on(fixed.grid.part(wider), mapping, ALONE)
            return (to_host(part.local)[boxes.within(box, wider)] for part in parts)

        return ImageStream(fixed, as_field(fixed), np.dtype(np.float32), make)

    whole = functools.partial(on, fixed.grid, finished.mapping, finished.world)
    return ResultImage(fixed, as_field(fixed), whole, stream, spent=True)


def _velocity(mapping: Mapping) -> CompositeTransform:
    flow = mapping.flows[0].velocity
    steps = flow.grid.affine[:3, :3]
    whole = Paged(flow.grid, lambda box: copied(flow.local[last_axes(*box)]), steps, 3, True)
    return CompositeTransform([(whole,)]).on(mapping.backend)


def _fsl(warp: Volume, fixed: FileGrid, moving: FileGrid) -> list[Volume]:
    here, there = map(matrices.fsl_space, (fixed, moving))
    nodes = (there - here) @ warp.grid.affine
    nodes[:, 3] += nodes[:, :3] @ warp.layout.origin
    parts = map_points(there, warp.local, nodes, np.empty_like(warp.local))
    return [warp.holding(part) for part in parts]


def _in_world(velocity: Volume, fixed: FileGrid) -> Volume:
    """Return a velocity in millimetres, on the fixed grid."""
    parts = regrid_vectors(velocity, fixed.grid, 3, 0.0).local
    map_points(velocity.grid.affine, parts, np.zeros((4, 4)), parts)
    return Volume(fixed.grid, velocity.world, parts)
