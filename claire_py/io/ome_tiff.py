"""Writes OME-TIFF: plain planes, or for a slide compressed tiles with their coarser levels."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from claire_py.geometry import Array, FileGrid, Shape
from claire_py.io.chunked import Writable
from claire_py.io.extras import optional
from claire_py.io.halving import halved
from claire_py.io.source import Contents, Sliceable
from claire_py.kernels import threads
from claire_py.runtime.stopping import stop_if_asked

TIFF = (".tif", ".tiff")
TIFF_TYPES = np.int32, np.uint32, np.float64, np.float32, np.int16, np.uint16, np.int8, np.uint8
_LONGEST_PLAIN, _TILE, _READ_AT_ONCE = 4096, 512, 8  # Pixels, pixels, and tiles.
_COMPRESSED_AT_ONCE, _LARGEST_CLASSIC = 32 << 20, 2 << 30  # Bytes.


def is_tiled(grid: FileGrid, contents: Contents) -> bool:
    """ITK reads few kinds of tiles, so other images do without."""
    return max(grid.shape[:2]) > (_TILE if contents.tiled else _LONGEST_PLAIN)


def tiff_axes(contents: Contents) -> str:
    if contents.colour:
        return "TZYXC"
    return "TCZYX" if "cz" in contents.axes.replace("t", "") else "TZCYX"


def _metadata(grid: FileGrid, contents: Contents) -> dict[str, object]:
    metadata: dict[str, object] = {"axes": tiff_axes(contents).replace("XC", "XS")}
    sizes = zip("XYZ", grid.spacing * 1e3, strict=True)
    metadata |= {f"PhysicalSize{axis}": float(size) for axis, size in sizes}
    if contents.channel_names:
        names = ["".join(filter(str.isprintable, name)) for name in contents.channel_names]
        metadata["Channel"] = {"Name": names}
    if contents.time_step[1] in ("sec", "msec"):
        metadata["TimeIncrement"] = contents.time_step[0]
        metadata["TimeIncrementUnit"] = contents.time_step[1].removesuffix("ec")
    return metadata


def _tags(grid: FileGrid, contents: Contents, level: int = 0) -> dict[str, object]:
    """ITK, and all that knows no OME, takes the pixel size from the resolution."""
    return {
        "photometric": "rgb" if contents.colour else "minisblack",
        "resolution": (10 / grid.spacing[:2] / 2**level).clip(1e-9, 4e9).tolist(),
        "resolutionunit": "CENTIMETER",
    } | ({"subfiletype": 1} if level else {"metadata": _metadata(grid, contents)})


def write_planes(path: Path, voxels: Array, grid: FileGrid, contents: Contents) -> None:
    optional("tifffile", path).imwrite(path, voxels, ome=True, **_tags(grid, contents))


def reserve_planes(
    path: Path, grid: FileGrid, contents: Contents, shape: Shape, dtype: np.dtype
) -> int:
    """Make a file of empty planes along `tiff_axes`, and return where they begin."""
    write, tags = optional("tifffile", path).imwrite, _tags(grid, contents)
    return write(path, shape=shape, dtype=dtype, returnoffset=True, ome=True, **tags)[0]


def _compression(contents: Contents, dtype: np.dtype) -> dict[str, object]:
    if contents.jpeg is None or dtype != np.uint8:
        return {"compression": "zlib", "predictor": dtype.kind != "f"}
    chosen = {"compression": "jpeg", "compressionargs": {"level": contents.jpeg.quality}}
    return chosen | ({"subsampling": contents.jpeg.subsampling} if contents.colour else {})


def _tiles(finer: Sliceable, coarser: Writable | None, outer: int, labels: bool) -> Iterator[Array]:
    """Yield them in the file's order, and fill the next level on the way."""
    (height, width), run = finer.shape[outer : outer + 2], _READ_AT_ONCE * _TILE
    colours = (slice(None),) * (len(finer.shape) - outer - 2)
    for *plane, row, column in np.ndindex(
        *finer.shape[:outer], -(-height // _TILE), -(-width // run)
    ):
        stop_if_asked()
        y, x = row * _TILE, column * run
        band = np.asarray(finer[(*plane, slice(y, y + _TILE), slice(x, x + run), *colours)])
        if coarser is not None:
            rows, columns = slice(y // 2, (y + _TILE) // 2), slice(x // 2, (x + run) // 2)
            coarser[(*plane, rows, columns, *colours)] = halved(band, (0, 1), labels)
        for left in range(0, band.shape[1], _TILE):
            tile = band[:, left : left + _TILE]
            # Zeros would make JPEG ring along the image's edge.
            short = [(0, _TILE - n) for n in tile.shape[:2]] + [(0, 0)] * len(colours)
            yield np.pad(tile, short, "edge")


def write_tiles(
    path: Path,
    voxels: Sliceable,
    grid: FileGrid,
    contents: Contents,
    labels: bool,
    room_for: Callable[[Shape, np.dtype], Writable],
) -> None:
    """voxels: along `tiff_axes`. room_for: gives an array to hold a coarser level."""
    outer, dtype, shapes = 3 - contents.colour, voxels.dtype, [tuple(voxels.shape)]
    while max(sides := shapes[-1][outer : outer + 2]) > _TILE:
        shapes.append((*shapes[0][:outer], *(-(-n // 2) for n in sides), *shapes[0][outer + 2 :]))
    big = np.prod(shapes[0], dtype=float) * dtype.itemsize > _LARGEST_CLASSIC
    with optional("tifffile", path).TiffWriter(path, bigtiff=big, ome=True) as file:
        for level, shape in enumerate(shapes):
            coarser = room_for(shapes[level + 1], dtype) if level + 1 < len(shapes) else None
            file.write(
                _tiles(voxels, coarser, outer, labels),
                shape=shape,
                dtype=dtype,
                tile=(_TILE, _TILE),
                subifds=None if level else len(shapes) - 1,
                maxworkers=threads.count(),
                buffersize=_COMPRESSED_AT_ONCE,
                **_compression(contents, dtype),
                **_tags(grid, contents, level),
            )
            voxels = voxels if coarser is None else coarser
