"""Images as the C++ program sees them: voxels of a periodic cube, whatever the header says."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from claire_py.errors import InputError
from claire_py.fields.volume import Volume
from claire_py.geometry import Array, FileGrid, Shape
from claire_py.io.inputs import Inputs
from claire_py.io.reading import open_image
from claire_py.io.staging import Staging
from claire_py.io.writing import files_of, write_image
from claire_py.runtime import memory
from claire_py.runtime.world import World
from claire_py.solver.synthetic import periodic_space


class _AsStored(FileGrid):
    """x1, x2, x3 are the file's axes from the slowest to the fastest."""

    orientation = ((2, 1, 0), (False, False, False))


class Cube:
    """All images of a run lie on one grid, which the first to be read sets.

    They go about as this rank's pencils.
    """

    def __init__(self, world: World) -> None:
        self.world = world
        self._grid: FileGrid | None = None
        self._images: list[str] = []

    def use(self, grid: FileGrid) -> None:
        memory.require(self.world, grid.grid.size, memory.FILES, f"a grid of {grid.shape}")
        self._grid = _AsStored(grid.shape, grid.affine, grid.ndim, grid.unit, grid.form)
        self.space = periodic_space(self._grid.grid, self.world)

    def use_shape(self, shape: Shape) -> None:
        self.use(FileGrid(shape[::-1], np.eye(4)))

    def resize(self, shape: Shape) -> None:
        assert self._grid is not None
        steps = np.diag([*np.divide(self._grid.shape, shape[::-1]), 1])
        self.use(replace(self._grid, shape=shape[::-1], affine=self._grid.affine @ steps))

    def read(self, path: str, dtype: DTypeLike | None = np.float32) -> Array:
        self._images.append(path)
        return self._read(path, dtype)

    def _read(self, path: str, dtype: DTypeLike | None = np.float32) -> Array:
        source = open_image(path, self.world)
        if source.volumes > 1 or min(source.file_grid.shape[:2]) == 1:
            raise InputError(
                f"{path} is not one scalar volume; give each component as a file of its own"
            )
        if self._grid is None:
            self.use(source.file_grid)
        assert self._grid is not None
        if source.file_grid.shape != self._grid.shape:
            raise InputError(
                f"{path} has size {source.file_grid.shape}, not {self._grid.shape}; "
                "resample it, or use claire-py"
            )
        local = replace(source, file_grid=self._grid).frame(self.world, 0, dtype).local
        if not self.world.min(bool(np.isfinite(local).all())):
            raise InputError(f"{path} holds NaN or infinity; replace them, or use claire-py")
        return local

    def volume(self, local: Array) -> Volume:
        return Volume(self.space.grid, self.world, local)

    def read_velocity(self, paths: Sequence[str]) -> Array:
        """Return it in voxels. A run that starts from it may write a newer one in its place."""
        return np.array([self._read(path) for path in paths]) / self.lengths

    @property
    def lengths(self) -> Array:
        return self.space.spacing.astype(np.float32)[:, None, None, None]

    def write(self, staging: Staging, path: Path, local: Array) -> None:
        assert self._grid is not None
        with self.world.together():
            Inputs(self._images).spare(files_of(path))
        write_image(staging, path, [self.volume(local)], self._grid)
