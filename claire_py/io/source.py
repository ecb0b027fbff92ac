"""An image that has been opened, from which each rank reads its own block."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from claire_py.errors import ClaireError, InputError
from claire_py.geometry import Array, Box, FileGrid, Index, Shape, homogeneous
from claire_py.kernels import threads
from claire_py.parallel.layout import Layout
from claire_py.parallel.volume import Volume
from claire_py.parallel.world import World

LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
"""Takes RAS to LPS, and back."""

NO_VOXEL_SIZE = "gives no voxel size; assumed 1 mm"
MILLIMETRES = {
    "nm": 1e-6,
    "nanometer": 1e-6,
    "um": 1e-3,
    "µm": 1e-3,
    "\\u00b5m": 1e-3,
    "micron": 1e-3,
    "micrometer": 1e-3,
    "mm": 1.0,
    "millimeter": 1.0,
    "cm": 10.0,
    "centimeter": 10.0,
    "m": 1e3,
    "meter": 1e3,
}
_LUMINANCE = (0.299, 0.587, 0.114)

TimeStep = tuple[float, str]
NO_TIME_STEP = (1.0, "unknown")


class Sliceable(Protocol):
    """An array, or what reads parts of one from a file."""

    @property
    def shape(self) -> Shape: ...

    def __getitem__(self, index: Index, /) -> ArrayLike: ...


@dataclass(frozen=True, eq=False)
class Source:
    """read(box, frame) returns voxels in the file's axis order. Frames are times, or colours.

    vectors: if the frames are the components of an ITK vector image, the axes that they follow.
    tensors: they are the lower triangles of symmetric matrices, along LPS.
    packed: they are colours, which the file holds as one value of three or four bytes.
    """

    name: str
    file_grid: FileGrid
    read: Callable[[Box, int], Array]
    frames: int = 1
    colour: bool = False
    time_step: TimeStep = NO_TIME_STEP
    assumptions: list[str] = field(default_factory=list)
    vectors: Literal["LPS", "RAS"] | None = None
    tensors: bool = False
    packed: bool = False

    def __post_init__(self) -> None:
        affine, shape = self.file_grid.affine, self.file_grid.shape
        if sum(n > 1 for n in shape) < 2 or min(*shape, self.frames) < 1:
            raise InputError(f"{self.name} has the size {shape}; give a 2D or 3D image")
        lengths = np.linalg.norm(affine[:3, :3], axis=0)
        if (
            not np.isfinite(affine).all()
            or abs(np.linalg.det(affine[:3, :3])) <= 1e-6 * lengths.prod()
        ):
            raise InputError(f"{self.name} has a singular voxel-to-world matrix; repair its header")

    @property
    def intent(self) -> str:
        """What NIfTI calls such frames, unless they are a series."""
        kinds = {"LPS": "vector", "RAS": "displacement vector", None: ""}
        return "symmetric matrix" if self.tensors else kinds[self.vectors]

    def frame(self, world: World, index: int = 0, dtype: DTypeLike | None = np.float32) -> Volume:
        """Read one volume; a `dtype` of None keeps the file's."""
        grid = self.file_grid.grid
        box = self.file_grid.file_box(Layout.pencils(world, grid.shape).box)
        with world.together():
            try:
                block = self.file_grid.to_inner(self.read(box, index))
            except (ClaireError, MemoryError):
                raise
            except Exception as error:  # Each library has its own kinds for a damaged file.
                raise unreadable(self.name, error) from error
            if block.dtype.kind not in "biuf":
                raise InputError(f"{self.name} holds {block.dtype} values; give real numbers")
        kind = np.uint8 if block.dtype.kind == "b" else block.dtype.newbyteorder("=")
        return Volume(grid, world, threads.copy(block, np.empty(block.shape, dtype or kind)))

    def grey(self, world: World) -> Volume:
        if not self.colour:
            return self.frame(world)
        parts = [share * self.frame(world, i).block for i, share in enumerate(_LUMINANCE)]
        return Volume(self.file_grid.grid, world, np.sum(parts, axis=0))


def unreadable(name: str, error: Exception, kind: str = "an image") -> InputError:
    lines = [line for line in str(error).splitlines() if line.strip()] or [type(error).__name__]
    return InputError(
        f"{name} is damaged or is not {kind} ({lines[-1].strip()}); copy or convert it again"
    )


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
    """`axes` names the array's axes: x, y, z, and others for frames."""
    sizes = dict(zip(axes, array.shape, strict=True))
    others = [axis for axis in axes if axis not in "xyz"]
    kept = [axis for axis in axes if axis in "xyz"]

    def read(box: Box, frame: int) -> Array:
        chosen: dict[str, slice | int] = dict(zip("xyz", box, strict=True))
        places = np.unravel_index(frame, [sizes[axis] for axis in others] or [1])
        chosen |= zip(others, map(int, places), strict=False)
        block = np.asarray(array[tuple(chosen[axis] for axis in axes)])
        block = block.transpose([kept.index(axis) for axis in "xyz" if axis in kept])
        return block if "z" in kept else block[..., None][:, :, box[2]]

    grid = FileGrid(tuple(int(sizes.get(axis, 1)) for axis in "xyz"), affine, len(kept))
    frames = int(np.prod([sizes[axis] for axis in others]))
    return Source(name, grid, read, frames, colour, assumptions=list(assumptions))


def on_lattice(
    path: Path,
    array: Sliceable,
    axes: str,
    spacing: ArrayLike | None = None,
    origin: ArrayLike = 0.0,
    *,
    colour: bool = False,
) -> Source:
    """An image without orientation lies along LPS, where ITK puts it."""
    affine = LPS @ homogeneous(np.diag((1.0, 1.0, 1.0) if spacing is None else spacing), origin)
    assumptions = [NO_VOXEL_SIZE] * (spacing is None)
    return from_array(str(path), array, axes, affine, colour=colour, assumptions=assumptions)
