"""An image that has been opened, from which each rank reads its own block."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from claire_py.errors import ClaireError, InputError
from claire_py.geometry import Array, Box, FileGrid, Shape
from claire_py.kernels import threads
from claire_py.parallel.layout import Layout
from claire_py.parallel.volume import Volume
from claire_py.parallel.world import World

LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
"""Takes RAS to LPS, and back."""

NO_VOXEL_SIZE = "gives no voxel size; assumed 1 mm"
_LUMINANCE = (0.299, 0.587, 0.114)


@dataclass(frozen=True, eq=False)
class Source:
    """read(box, frame) returns voxels in the file's axis order. Frames are times, or colours."""

    name: str
    file_grid: FileGrid
    read: Callable[[Box, int], Array]
    frames: int = 1
    colour: bool = False
    time_step: tuple[float, str] = (1.0, "unknown")
    assumptions: list[str] = field(default_factory=list)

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


def unreadable(name: str, error: Exception) -> InputError:
    lines = [line for line in str(error).splitlines() if line.strip()] or [type(error).__name__]
    return InputError(
        f"{name} is damaged or is not an image ({lines[-1].strip()}); copy or convert it again"
    )


def spatial_shape(shape: Shape) -> Shape:
    return tuple(int(n) for n in (*shape, 1, 1, 1)[:3])


def from_array(name: str, array: Any, axes: str, affine: Array, **details: Any) -> Source:
    """Wrap anything that can be sliced. `axes` names its axes: x, y, z, and others for frames."""
    sizes = dict(zip(axes, array.shape, strict=True))
    others = [axis for axis in axes if axis not in "xyz"]
    kept = [axis for axis in axes if axis in "xyz"]

    def read(box: Box, frame: int) -> Array:
        chosen: dict[str, Any] = dict(zip("xyz", box, strict=True))
        places = np.unravel_index(frame, [sizes[axis] for axis in others] or [1])
        chosen |= zip(others, map(int, places), strict=False)
        block = np.asarray(array[tuple(chosen[axis] for axis in axes)])
        block = block.transpose([kept.index(axis) for axis in "xyz" if axis in kept])
        return block if "z" in kept else block[..., None][:, :, box[2]]

    header = {key: details.pop(key) for key in ("unit", "form") if key in details}
    grid = FileGrid(tuple(int(sizes.get(axis, 1)) for axis in "xyz"), affine, len(kept), **header)
    return Source(name, grid, read, int(np.prod([sizes[axis] for axis in others])), **details)
