"""What every reader answers: named axes, their place in the world, and what had to be assumed."""

import contextlib
import hashlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from claire_py.errors import ClaireError, InputError
from claire_py.fields.layout import Layout
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, Box, FileGrid, Index, Shape
from claire_py.kernels import threads
from claire_py.kernels.arrays import multiply
from claire_py.kernels.vectors import combine
from claire_py.runtime.world import World

LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
"""Takes RAS to LPS, and back."""

NO_VOXEL_SIZE = "gives no voxel size; assumed 1 mm"
LUMINANCE = (0.299, 0.587, 0.114)
_SLAB = 1 << 23  # Voxels.

TimeStep = tuple[float, str]
NO_TIME_STEP = (1.0, "unknown")


class Sliceable(Protocol):
    """An array, or what reads parts of one from a file."""

    @property
    def shape(self) -> Shape: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, index: Index, /) -> ArrayLike: ...


class JpegSettings(NamedTuple):
    quality: int
    subsampling: tuple[int, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Contents:
    """What the volumes of an image are. They count through the frames first, then the channels.

    axes: as its library indexes them, of x, y, z, c for channels and t for frames.
    colour: the channels are red, green, blue and perhaps alpha.
    packed: they are colours, which the file holds as one value of three or four bytes.
    vectors: if they are the components of an ITK vector image, the axes that they follow. With
    "either" the file does not say: a displacement follows LPS, and other vectors the voxel axes.
    tensors: they are the lower triangles of symmetric matrices, along the voxel axes.
    palette: the colour (n, 3) of each label.
    tiled, jpeg: how its TIFF is stored.
    """

    frames: int = 1
    channels: int = 1
    axes: str = "xyz"
    dtype: np.dtype = field(default_factory=lambda: np.dtype(np.float32))
    time_step: TimeStep = NO_TIME_STEP
    channel_names: tuple[str, ...] = ()
    colour: bool = False
    packed: bool = False
    vectors: Literal["LPS", "RAS", "either"] | None = None
    tensors: bool = False
    palette: Array | None = None
    tiled: bool = False
    jpeg: JpegSettings | None = None

    @property
    def volumes(self) -> int:
        return self.frames * self.channels

    @property
    def intent(self) -> str:
        """What NIfTI calls such channels, if they have a direction."""
        kinds = {"LPS": "vector", "either": "vector", "RAS": "displacement vector", None: ""}
        return "symmetric matrix" if self.tensors else kinds[self.vectors]


ONE_VOLUME = Contents()


class StoredLevel(NamedTuple):
    """One scale of a stored pyramid. It is read as a `Source` is.

    steps, first: the size of its voxels and the place of the first, in those of the finest.
    """

    shape: Shape
    read: Callable[[Box, int], Array]
    steps: tuple[float, ...] = (1.0, 1.0, 1.0)
    first: tuple[float, ...] = (0.0, 0.0, 0.0)
    grain: Shape = ()


@dataclass(frozen=True, eq=False)
class Source(Contents):
    """read(box, volume) returns voxels in the file's axis order.

    unit: of length, as the file states it. The grid is in millimetres all the same.
    labels: how the file reads as a label map, if that differs.
    grain: the box that must be decoded to get at one voxel, if there is one.
    in_order: it is best read by one thread, plane after plane. held: it is read whole, and kept.
    cached_bytes: the most that it keeps otherwise. levels: gives the coarser copies in the file.
    format: its title. lists_vectors: to ITK, a list of numbers in each voxel is a vector.
    lengths: of its `axes`. oriented: its format can tell where those point.
    """

    name: str
    file_grid: FileGrid
    read: Callable[[Box, int], Array]
    assumptions: list[str] = field(default_factory=list)
    unit: str = ""
    labels: "Source | None" = None
    grain: Shape = ()
    in_order: bool = False
    held: bool = False
    cached_bytes: int = 0
    levels: Callable[[], list[StoredLevel]] = list
    format: str = ""
    lists_vectors: bool = False
    lengths: Shape = ()
    oriented: bool = True

    def __post_init__(self) -> None:
        affine, shape = self.file_grid.affine, self.file_grid.shape
        if sum(n > 1 for n in shape) < 2 or min(*shape, self.volumes) < 1:
            raise InputError(f"{self.name} has the size {shape}; give a 2D or 3D image")
        if is_singular(affine):
            raise InputError(f"{self.name} has a singular voxel-to-world matrix; repair its header")

    @property
    def warnings(self) -> list[str]:
        return [f"{self.name} {note}" for note in self.assumptions]

    @property
    def unsized(self) -> bool:
        return NO_VOXEL_SIZE in self.assumptions

    @property
    def tells_sides(self) -> bool:
        """Whether left and right, and the other sides, are known and not assumed."""
        return self.oriented and not any("has no orientation" in note for note in self.assumptions)

    @property
    def shows_sides(self) -> bool:
        """Whether to mark them in a picture. A plane without a size is seldom from a scanner."""
        return self.tells_sides and not (self.file_grid.grid.planar and self.unsized)

    def header(self) -> "Source":
        """Return it without its voxels, so that it holds no memory and can be pickled."""
        return replace(self, read=_unread, labels=None, levels=list)

    def on(self, grid: FileGrid) -> "Source":
        """Return the same voxels in another place."""
        return replace(self, file_grid=grid, labels=self.labels and self.labels.on(grid))

    def read_box(self, box: Box, index: int) -> Array:
        """As `read`, with one line for whatever goes wrong."""
        with blaming(self.name):
            voxels = self.read(box, index)
        if voxels.dtype.kind not in "biuf":
            raise InputError(f"{self.name} holds {voxels.dtype} values; give real numbers")
        return voxels

    def inner(self, box: Box, index: int) -> Array:
        """As `read_box`, in the inner order of axes."""
        return self.file_grid.to_inner(self.read_box(self.file_grid.file_box(box), index))

    def frame(
        self,
        world: World,
        index: int = 0,
        dtype: DTypeLike | None = np.float32,
        box: Box | None = None,
    ) -> Volume:
        """Read one volume, or for one rank a box of it; a `dtype` of None keeps the file's."""
        grid = self.file_grid.grid if box is None else self.file_grid.grid.part(box)
        with world.together():
            voxels = self.inner(box or Layout.pencils(world, grid.shape).box, index)
        out = np.empty(voxels.shape, dtype or native(voxels.dtype))
        return Volume(grid, world, threads.copy(voxels, out))

    def slab_boxes(self) -> Iterator[tuple[int, Box]]:
        """Yield each volume's number with boxes of a few planes, or rows, in the file's order."""
        (nx, ny, nz), (_, rows, planes) = self.file_grid.shape, self.grain or (1, 1, 1)
        depth = max(1, _SLAB // (nx * ny))
        depth -= depth % planes * (depth > planes)
        height = ny if depth > 1 else max(1, _SLAB // nx // rows) * rows
        for index, z, y in itertools.product(
            range(self.volumes), range(0, nz, depth), range(0, ny, height)
        ):
            yield index, (slice(0, nx), slice(y, min(y + height, ny)), slice(z, min(z + depth, nz)))

    def slabs(self) -> Iterator[Array]:
        """Yield all voxels of all volumes."""
        return (self.read_box(box, index) for index, box in self.slab_boxes())

    def range(self) -> tuple[float, float] | None:
        """Return the least and the greatest finite value of all volumes, if there is any."""
        ends = []
        for voxels in self.slabs():
            values = voxels[np.isfinite(voxels)] if voxels.dtype.kind == "f" else voxels
            ends += [values.min().item(), values.max().item()] if values.size else []
        return (min(ends) + 0, max(ends) + 0) if ends else None

    def digest(self) -> bytes:
        """Sum up the voxels and their place."""
        placed = (self.file_grid.affine.round(9) + 0.0).astype(np.float32)
        found = hashlib.sha256(placed.tobytes())
        for voxels in self.slabs():
            found.update(np.ascontiguousarray(voxels.T, voxels.dtype.newbyteorder("=")).data)
        return found.digest()

    def grey(self, world: World, box: Box | None = None) -> Volume:
        if not self.colour:
            return self.frame(world, box=box)
        grey = self.frame(world, box=box)
        multiply(grey.local, LUMINANCE[0])
        for index, share in enumerate(LUMINANCE[1:], 1):
            part = multiply(self.frame(world, index, box=box).local, share)
            combine(1, grey.local, 1, part, grey.local)
        return grey

    def channel(self, number: int) -> "Source":
        """Return all frames of one channel."""
        first = number * self.frames

        def picked(read: Callable[[Box, int], Array]) -> Callable[[Box, int], Array]:
            return lambda box, frame: read(box, first + frame)

        return replace(
            self._plain(picked(self.read), self.frames),
            levels=lambda: [level._replace(read=picked(level.read)) for level in self.levels()],
        )

    def label_map(self) -> "Source":
        """Return one number a voxel: a palette's index, or else one for each colour."""
        if self.labels is not None or not self.colour:
            return self.labels or self
        return self._plain(
            lambda box, _: np.sum([self.read(box, i).astype(int) << 16 * i for i in range(3)], 0)
        )

    def noting(self, *notes: str) -> "Source":
        assumptions = [*notes, *self.assumptions]
        return replace(
            self, assumptions=assumptions, labels=self.labels and self.labels.noting(*notes)
        )

    def _plain(self, read: Callable[[Box, int], Array], frames: int = 1) -> "Source":
        return Source(
            self.name,
            self.file_grid,
            read,
            self.assumptions,
            frames=frames,
            dtype=self.dtype,
            time_step=self.time_step,
            grain=self.grain,
            in_order=self.in_order,
            held=self.held,
            cached_bytes=self.cached_bytes,
            oriented=self.oriented,
        )


def _unread(box: Box, volume: int) -> Array:
    raise AssertionError("a header has no voxels")


def native(dtype: np.dtype) -> np.dtype:
    """Return the type in which a file's values are held exactly."""
    return np.dtype({"?": np.uint8, "e": np.float32}.get(dtype.char, dtype.newbyteorder("=")))


def is_singular(affine: Array) -> bool:
    if not np.isfinite(affine).all():
        return True
    return (
        abs(np.linalg.det(affine[:3, :3])) <= 1e-6 * np.linalg.norm(affine[:3, :3], axis=0).prod()
    )


@contextlib.contextmanager
def blaming(name: Path | str, kind: str = "an image") -> Iterator[None]:
    """Each library has its own kinds of error for a damaged file. Make any of them one line."""
    try:
        yield
    except (ClaireError, MemoryError):
        raise
    except BlockingIOError as error:
        raise in_use(name) from error
    except Exception as error:
        lines = [line.strip(" :") for line in str(error).splitlines() if len(line.split()) > 1]
        cause = lines[-1] if lines else f"{type(error).__name__} {error}".strip()
        raise InputError(
            f"{name} is damaged or is not {kind} ({cause}); copy or convert it again"
        ) from error


def in_use(name: Path | str) -> InputError:
    return InputError(f"{name} is being written by another program; close it there first")


def spatial_shape(shape: Shape) -> Shape:
    return tuple(int(n) for n in (*shape, 1, 1, 1)[:3])


def from_array(
    name: str,
    array: Sliceable,
    axes: str,
    affine: Array,
    *,
    colour: bool = False,
    assumptions: Sequence[str] = (),
) -> Source:
    """`axes` names the array's axes: x, y, z, c for channels, and t for frames.

    c and t may each stand several times, and then count as one. The array may have `chunks`,
    and may say that it is `held`.
    """
    sizes = [int(n) for n in array.shape]
    if len(axes) != len(sizes) or any(axes.count(axis) > 1 for axis in "xyz"):
        raise InputError(f"{name} has {len(sizes)} axes, which it names {axes}; repair its header")
    channels, frames = ([i for i, axis in enumerate(axes) if axis == kind] for kind in "ct")
    kept = [axis for axis in axes if axis in "xyz"]

    def read(box: Box, volume: int) -> Array:
        places = np.unravel_index(volume, [sizes[i] for i in channels + frames] or [1])
        index: dict[int, slice | int] = dict(zip(channels + frames, map(int, places), strict=False))
        index |= {axes.index(axis): box["xyz".index(axis)] for axis in kept}
        voxels = np.asarray(array[tuple(index[i] for i in range(len(axes)))])
        voxels = voxels.transpose([kept.index(axis) for axis in "xyz" if axis in kept])
        for i, axis in enumerate("xyz"):
            if axis not in kept:
                voxels = np.expand_dims(voxels, i)[(slice(None),) * i + (box[i],)]
        return voxels

    shape = tuple(sizes[axes.index(axis)] if axis in kept else 1 for axis in "xyz")
    chunks = getattr(array, "chunks", None)
    return Source(
        name,
        FileGrid(shape, affine, 2 + ("z" in kept)),
        read,
        list(assumptions),
        frames=math.prod(sizes[i] for i in frames),
        channels=math.prod(sizes[i] for i in channels),
        axes=axes,
        dtype=np.dtype(array.dtype),
        colour=colour,
        grain=tuple(chunks[axes.index(a)] if a in kept else 1 for a in "xyz") if chunks else (),
        held=getattr(array, "held", False),
        lengths=tuple(sizes),
    )
