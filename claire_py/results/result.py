"""A finished registration as Python callers see it."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from claire_py.fields.volume import Volume
from claire_py.geometry import Array, FileGrid
from claire_py.images.casting import type_name
from claire_py.images.sampling import Sampling
from claire_py.io.landmarks import checked_points
from claire_py.io.nifti_header import ImageOrArray, packed_colours, to_nibabel
from claire_py.io.reading import ImageLike, open_image
from claire_py.io.source import ONE_VOLUME, Contents, Source
from claire_py.io.stated import Spacing, Stated, array_axes
from claire_py.io.toolkits import Toolkit, to_toolkit, toolkit_of
from claire_py.io.writing import as_field, itk_components
from claire_py.results.chain import Chain
from claire_py.results.container import read_result
from claire_py.results.finished import Registration
from claire_py.results.outputs import Outputs
from claire_py.results.report.contents import Report
from claire_py.results.saving import save_anew
from claire_py.runtime.launch import join
from claire_py.runtime.sameness import require_same_call
from claire_py.runtime.world import Communicator, World

ImageKind = Literal["nibabel", "array"] | Toolkit


class Result:
    """The map from the fixed image's space to the moving image's. `register` and `load` make it.

    Images come in the kind that `register` was given, and for files as nibabel's. Under MPI all
    ranks must use a result together, and each gets the whole image; `save` gathers nothing.
    """

    def __init__(
        self,
        finished: Registration,
        kinds: Sequence[ImageKind] = ("nibabel", "nibabel"),
        colours: Source | None = None,
    ) -> None:
        """kinds: of the images on the fixed grid, and on the moving one.

        colours: the moving picture, if `warped` is to keep its colours.
        """
        self._finished, self._kinds, self._colours = finished, kinds, colours

    @property
    def verdict(self) -> str:
        """One of "aligned", "uncertain" and "failed". The report's verdict says why."""
        return self._finished.outcome

    @property
    def report(self) -> Report:
        """What report.json holds."""
        return self._finished.report

    @report.setter
    def report(self, report: Report) -> None:
        self._finished.report = report

    @property
    def affine(self) -> Array:
        """The linear stages' 4×4 matrix, from fixed to moving RAS millimetres."""
        return self._finished.mapping.matrix.copy()

    def _on_fixed(self, volume: Volume) -> ImageOrArray:
        return as_image([volume], self._finished.fixed, self._kinds[0])

    @property
    def warped(self) -> ImageOrArray:
        """The moving image on the fixed grid."""
        finished, picture = self._finished, self._colours
        if picture is None:
            return self._on_fixed(finished.warped_volume())
        colours = list(Chain([finished], finished.world).carried(picture, finished.sampling))
        return as_image(colours, finished.fixed, self._kinds[0], picture)

    @property
    def inverse_warped(self) -> ImageOrArray:
        """The fixed image on the moving grid."""
        finished = self._finished
        return as_image([finished.inverse_warped_volume()], finished.moving, self._kinds[1])

    @property
    def warp(self) -> ImageOrArray:
        """The whole map, as warp.nii.gz holds it: an ITK displacement field in LPS millimetres."""
        return as_field_image(self._finished.warp(), self._finished.fixed, self._kinds[0])

    @property
    def inverse_warp(self) -> ImageOrArray:
        """Its inverse, in the same form, on the moving grid."""
        return as_field_image(self._finished.warp(True), self._finished.moving, self._kinds[1])

    @property
    def jacobian(self) -> ImageOrArray:
        """det J of the whole map, on the fixed grid."""
        return self._on_fixed(self._finished.jacobian())

    @property
    def log_jacobian(self) -> ImageOrArray:
        """log det J of the deformation alone, on the fixed grid."""
        return self._on_fixed(self._finished.log_jacobian())

    @property
    def confidence(self) -> ImageOrArray:
        """How far the images bear the map out, from 0 to 1, on the fixed grid."""
        return self._on_fixed(self._finished.confidence_volume())

    def apply(
        self,
        image: ImageLike,
        *,
        labels: bool = False,
        inverse: bool = False,
        then: "Map | Sequence[Map]" = (),
        like: ImageLike | None = None,
        interpolation: str | None = None,
        fill: float | None = None,
        dtype: DTypeLike | None = None,
        spacing: Spacing | None = None,
        orientation: str | None = None,
        axes: str | None = None,
    ) -> ImageOrArray:
        """Carry an image or a series from moving to fixed space, or back if `inverse`.

        With `labels`, values and type are kept exactly. An array must lie on the grid that it
        is carried from, and comes back as an array. The rest is as for `claire_py.apply`.
        """
        sampling = Sampling.of(interpolation, labels, fill)
        chain = chain_of(self, then, like, inverse, self._finished.world)
        stated = Stated.of(spacing, orientation, axes)
        return carried_image(chain, image, sampling, stated, type_name(dtype))

    def apply_to_points(
        self, points: ArrayLike, *, inverse: bool = False, then: "Map | Sequence[Map]" = ()
    ) -> Array:
        """Carry points of shape (n, 3), in RAS mm, from moving to fixed space, or back."""
        chain = chain_of(self, then, None, inverse, self._finished.world)
        return chain.carried_points(checked_points(points))

    def save(
        self,
        folder: str | os.PathLike[str],
        *,
        format: str = "nii.gz",
        save: str | Sequence[str] | None = None,
        zarr_version: str | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write the files that `save` lists, and always result.h5 and report.json."""
        asked = {"output": folder, "format": format, "save": save, "overwrite": overwrite}
        require_same_call(self._finished.world, "save", asked | {"zarr_version": zarr_version})
        save_anew(self._finished, Path(folder), Outputs.of(format, save, zarr_version), overwrite)

    def _repr_html_(self) -> str | None:
        return self._finished.sheet.overview() if self._finished.sheet else None


Map = str | os.PathLike[str] | Result | Array


def load(folder: str | os.PathLike[str], *, comm: Communicator = None) -> Result:
    """Open a saved result. Its result.h5 alone is enough for all but the two warped images."""
    return Result(read_result(Path(folder), join(comm)))


def unwrapped(result: Result) -> Registration:
    """For the workflows that take a `Result`; a method would become part of its interface."""
    return result._finished


def listed_maps(first: Map, then: Map | Sequence[Map]) -> list[Map]:
    return [first, *(then if isinstance(then, Sequence) and not isinstance(then, str) else [then])]


def chain_of(
    first: Map, then: Map | Sequence[Map], like: ImageLike | None, inverse: bool, world: World
) -> Chain:
    maps = listed_maps(first, then)
    grid = None if like is None else open_image(like, world, "image given as like", in_chunks=True)
    return Chain([unwrapped(m) if isinstance(m, Result) else m for m in maps], world, inverse, grid)


def kind_of(*images: object) -> ImageKind:
    """Return the kind in which to answer for the first. A path leaves that to the others."""
    if isinstance(images[0], np.ndarray):
        return "array"
    held = [image for image in images if not isinstance(image, str | os.PathLike | None)]
    return (toolkit_of(held[0]) if held else None) or "nibabel"


def carried_image(
    chain: Chain,
    image: ImageLike,
    sampling: Sampling,
    stated: Stated,
    dtype: str | None,
    warn: Callable[[str], None] = lambda _: None,
) -> ImageOrArray:
    opened = sampling.opened(open_image(image, chain.world, on=chain.source, stated=stated))
    sampling, kind = sampling.storing(dtype, opened, chain.world, warn), kind_of(image)
    frames = list(chain.carried(opened, sampling, True))
    for note in chain.notes(opened, sampling):
        warn(note)
    if (
        opened.packed
        and opened.frames == 1
        and (sampling.stored is None or sampling.stored == np.uint8)
    ):
        packed = frames[0].holding(packed_colours([frame.local for frame in frames]))
        return as_image([packed], chain.output_grid(), kind)
    contents = opened if sampling.stored is None else replace(opened, dtype=sampling.stored)
    return as_image(frames, chain.output_grid(), kind, contents, stated.axes)


def as_field_image(warp: Volume, grid: FileGrid, kind: ImageKind) -> ImageOrArray:
    return as_image(list(itk_components(warp, grid)), grid, kind, as_field(grid))


def as_image(
    frames: list[Volume],
    grid: FileGrid,
    kind: ImageKind,
    contents: Contents = ONE_VOLUME,
    axes: str = "",
) -> ImageOrArray:
    """axes: give an array's x, y and z their order, if it is not the grid's usual one."""
    volumes = [frame.whole() for frame in frames]
    if kind != "nibabel" and kind != "array":
        return to_toolkit(kind, volumes, grid, contents)
    image = to_nibabel(volumes, grid, contents)
    if kind == "nibabel":
        return image
    shape = grid.shape[: grid.ndim] + (len(frames),) * (len(frames) > 1)
    letters = "xyz"[: grid.ndim]
    named = [axis for axis in (axes or array_axes(grid)) if axis in letters]
    order = list(map(letters.index, dict.fromkeys([*named, *letters])))
    return np.asarray(image.dataobj).reshape(shape).transpose([*order, len(order)][: len(shape)])
