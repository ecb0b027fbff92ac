"""Writes OME-Zarr 0.5 or 0.4, with its coarser levels."""

import functools
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from claire_py import boxes
from claire_py.errors import InputError
from claire_py.geometry import Array, Box, FileGrid, Index, Shape
from claire_py.io.chunked import ChunkedFile, Writable
from claire_py.io.extras import optional
from claire_py.io.halving import halved
from claire_py.io.readers.zarr import OURS
from claire_py.io.source import LPS, Contents
from claire_py.options import ZARR_VERSIONS, choose
from claire_py.runtime.dealing import dealt
from claire_py.runtime.world import World
from claire_py.stored import Json

_COARSEST_SIDE = 128
_MICROSCOPIC = 0.05  # Voxels of fewer mm are stated in µm.
_COLOURS = ("FF0000", "00FF00", "0000FF", "FFFFFF", "FF00FF", "00FFFF", "FFFF00")
_TIME_UNITS = {"sec": "second", "msec": "millisecond", "usec": "microsecond"}


def zarr_version_of(given: str | None, is_zarr: bool, remedy: str) -> str:
    if given is not None and not is_zarr:
        raise InputError(f"--zarr-version is about OME-Zarr; {remedy}, or drop the option")
    choose("zarr_version", version := str(given or ZARR_VERSIONS[0]), ZARR_VERSIONS)
    return version


def lies_along_lps(grid: FileGrid) -> bool:
    """Tell whether sizes and a corner, which is all that the format has, place this grid."""
    straight = np.allclose(grid.cosines, LPS[:3, :3], atol=1e-9)
    return bool(straight and (grid.shape[2] > 1 or not grid.affine[2, 3]))


@dataclass
class _Unopened:
    path: Path
    shape: Shape
    dtype: np.dtype

    @functools.cached_property
    def _array(self) -> Writable:
        return optional("zarr", self.path).open_array(str(self.path), mode="r+")

    def __getitem__(self, index: Index) -> ArrayLike:
        return self._array[index]

    def __setitem__(self, index: Index, values: Array) -> None:
        self._array[index] = values


class OmeZarr:
    """labels: coarser levels pick voxels, and do not average them."""

    def __init__(
        self,
        path: Path,
        grid: FileGrid,
        contents: Contents,
        dtype: DTypeLike,
        labels: bool,
        version: str,
    ) -> None:
        self._version = version
        self._zarr, self._path, self._labels = optional("zarr", path), path, labels
        self._grid, self._contents, self._dtype = grid, contents, np.dtype(dtype)
        self._axes = "t" * (contents.frames > 1) + "c" * (contents.channels > 1)
        self._axes += "z" * (grid.shape[2] > 1) + "yx"
        self._factors = [np.ones(3, int)]  # Of z, y and x.
        while (shape := np.array(self._shape(-1))).max() > (_COARSEST_SIDE, 1)[self._count < 2]:
            sizes = np.where(shape > 1, grid.spacing[::-1] * self._factors[-1], np.inf)
            self._factors.append(self._factors[-1] * np.where(sizes < 1.5 * sizes.min(), 2, 1))

    @property
    def _count(self) -> int:
        return len(self._factors)

    def _shape(self, level: int) -> Shape:
        return tuple((-(-np.array(self._grid.shape[::-1]) // self._factors[level])).tolist())

    def _along_axes(self, frames: float, channels: float, zyx: Array | Shape) -> list[float]:
        values = (frames, channels, *np.asarray(zyx).tolist())
        return [values["tczyx".index(axis)] for axis in self._axes]

    def create(self) -> None:
        form = 2 if self._version == "0.4" else 3
        group = self._zarr.open_group(str(self._path), mode="w", zarr_format=form)
        layout: dict[str, object]
        if form == 2:
            codec = {"id": "blosc", "cname": "zstd", "clevel": 1, "shuffle": 1}
            layout = {"compressors": codec, "chunk_key_encoding": {"name": "v2", "separator": "/"}}
        else:
            codec = self._zarr.codecs.BloscCodec(cname="zstd", clevel=1, shuffle="shuffle")
            layout = {"compressors": codec, "dimension_names": list(self._axes)}
        for level in range(self._count):
            level_file = self.level_file(level)
            group.create_array(
                str(level),
                shape=level_file.array.shape,
                chunks=self._along_axes(1, 1, level_file.sides),
                dtype=self._dtype,
                fill_value=0,
                **layout,
            )

    def level_file(self, level: int = 0) -> ChunkedFile:
        """Only a rank that uses it need see the files."""
        shape, contents = self._shape(level), self._contents
        lengths = tuple(map(int, self._along_axes(contents.frames, contents.channels, shape)))
        array = _Unopened(self._path / str(level), lengths, self._dtype)
        return ChunkedFile(array, self._axes, boxes.compact_sides(shape))

    def finish(self, world: World, takers: int) -> None:
        """Make the coarser levels from the finest, and describe them."""
        for level in range(1, self._count):
            pair = [self.level_file(level - 1), self.level_file(level)]
            halve = functools.partial(self._halve, pair, level)
            dealt(world, halve, pair[1].chunks(), takers=takers)
        with world.together():
            if world.leads:
                for cut_short in self._path.rglob("*.partial"):  # By a run that was killed.
                    cut_short.unlink()
                self._zarr.open_group(str(self._path), mode="r+").attrs.update(self._attributes())

    def _halve(self, pair: list[ChunkedFile], level: int, box: Box) -> None:
        (finer, coarser), steps = pair, self._factors[level] // self._factors[level - 1]
        first, end = boxes.corner(box) * steps, np.array([side.stop for side in box]) * steps
        source = boxes.box_of(first, np.minimum(end, finer.shape))
        for volume in range(finer.volumes):
            chunk = halved(finer.read(source, volume), np.flatnonzero(steps > 1), self._labels)
            coarser.write(box, volume, chunk)

    def _attributes(self) -> Json:
        grid, contents = self._grid, self._contents
        small = grid.unit == "micron" or grid.grid.finest_spacing < _MICROSCOPIC
        unit, length = ("micrometer", 1e3) if small else ("millimeter", 1.0)
        sizes, corner = length * grid.spacing[::-1], length * (LPS @ grid.affine)[2::-1, 3] + 0.0
        step, time_unit = contents.time_step
        kinds = {axis: {"type": "space", "unit": unit} for axis in "zyx"}
        kinds["c"] = {"type": "channel"}
        kinds["t"] = {"type": "time"}
        kinds["t"] |= {"unit": _TIME_UNITS[time_unit]} if time_unit in _TIME_UNITS else {}
        averaged, datasets = not self._labels, []
        for level, factors in enumerate(self._factors):
            shift = corner + averaged * sizes * (factors - 1) / 2
            moves = [
                {"type": "scale", "scale": self._along_axes(step or 1.0, 1.0, sizes * factors)},
                {"type": "translation", "translation": self._along_axes(0.0, 0.0, shift)},
            ]
            datasets.append({"path": str(level), "coordinateTransformations": moves})
        scales = {
            "name": "image",
            "axes": [{"name": axis, **kinds[axis]} for axis in self._axes],
            "datasets": datasets,
            "type": "mean" if averaged else "nearest",
            "metadata": {"method": OURS},
        }
        ours = {"colour": contents.colour, "vectors": contents.vectors, "tensors": contents.tensors}
        stated: dict[str, object] = {key: value for key, value in ours.items() if value}
        if not lies_along_lps(grid):
            stated |= {"directions": grid.cosines.tolist(), "origin": grid.affine[:3, 3].tolist()}
        version, ome = {"version": self._version}, dict[str, object]()
        if self._version == "0.4":
            ome["multiscales"] = [version | scales]
            ome["omero"] = {**version, "channels": self._channels()}
        else:
            ome["ome"] = {
                **version,
                "multiscales": [scales],
                "omero": {"channels": self._channels()},
            }
        return ome | ({OURS: stated} if stated else {})

    def _channels(self) -> list[Json]:
        contents = self._contents
        coarsest = self.level_file(self._count - 1)
        channels = list[Json]()
        for number in range(contents.channels):
            values = coarsest.read(boxes.whole(coarsest.shape), number * contents.frames)
            values = values[np.isfinite(values)]
            low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
            channels.append(
                {
                    "label": contents.channel_names[number] if contents.channel_names else "",
                    "color": _COLOURS[number % len(_COLOURS)]
                    if contents.channels > 1
                    else "FFFFFF",
                    "active": True,
                    "window": {"min": low, "max": high, "start": low, "end": high},
                }
            )
        return channels
