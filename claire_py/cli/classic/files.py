"""Images as the C++ program sees them: voxels of a periodic cube, whatever the header says."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from claire_py.cli.classic.flags import Arguments
from claire_py.diffeo.synthetic import periodic_space
from claire_py.errors import InputError
from claire_py.geometry import Array, FileGrid, Shape
from claire_py.io.reading import open_image
from claire_py.io.staging import Staging, check_writable, make_folder
from claire_py.io.writing import write_image
from claire_py.parallel.volume import Volume
from claire_py.pipeline import memory


class _AsStored(FileGrid):
    """x1, x2, x3 are the file's axes from the slowest to the fastest."""

    _orientation = ((2, 1, 0), (False, False, False))


class Files:
    """All files of a run lie on one grid, which the first to be read sets."""

    def __init__(self, staging: Staging, prefix: str | None, extension: str = ".nii.gz") -> None:
        self.staging, self.world = staging, staging.world
        self.prefix, self.extension = prefix, extension
        self._grid: FileGrid | None = None
        if prefix is not None:
            check_writable(Path(prefix + "name").parent, self.world)

    def staged_by(self, staging: Staging) -> "Files":
        other = copy.copy(self)
        other.staging = staging
        return other

    def use(self, grid: FileGrid) -> None:
        memory.require(self.world, grid.grid.size, memory.FILES, f"a grid of {grid.shape}")
        self._grid = _AsStored(grid.shape, grid.affine, grid.ndim, grid.unit, grid.form)
        self.space = periodic_space(self._grid.grid, self.world)

    def use_cube(self, shape: Shape) -> None:
        self.use(FileGrid(shape[::-1], np.eye(4)))

    def resize(self, shape: Shape) -> None:
        assert self._grid is not None
        steps = np.diag([*np.divide(self._grid.shape, shape[::-1]), 1])
        self.use(replace(self._grid, shape=shape[::-1], affine=self._grid.affine @ steps))

    def read(self, path: str, dtype: DTypeLike | None = np.float32) -> Array:
        source = open_image(path, self.world)
        if source.frames > 1 or min(source.file_grid.shape[:2]) == 1:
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
        block = replace(source, file_grid=self._grid).frame(self.world, 0, dtype).block
        if not self.world.min(bool(np.isfinite(block).all())):
            raise InputError(f"{path} holds NaN or infinity; replace them, or use claire-py")
        return block

    def volume(self, block: Array) -> Volume:
        return Volume(self.space.grid, self.world, block)

    def read_velocity(self, arguments: Arguments) -> Array | None:
        """Return it in voxels."""
        paths = [arguments[f"v{i}"] for i in (1, 2, 3)]
        if not any(paths):
            return None
        if not all(paths):
            raise InputError("a velocity has three files; give -v1, -v2 and -v3")
        return np.array([self.read(path) for path in paths]) / self.lengths

    @property
    def lengths(self) -> Array:
        return self.space.spacing.astype(np.float32)[:, None, None, None]

    def _named(self, name: str) -> Path:
        if self.prefix is None:
            raise InputError(f"there is no place to write {name}; give -x PREFIX")
        path = Path(self.prefix + name)
        make_folder(path.parent, self.world)
        return path

    def write_to(self, path: str | Path, block: Array) -> None:
        assert self._grid is not None
        make_folder(Path(path).parent, self.world)
        write_image(self.staging, Path(path), [self.volume(block)], self._grid)

    def write(self, name: str, block: Array) -> None:
        self.write_to(self._named(name + self.extension), block)

    def write_components(self, name: str, blocks: Sequence[Array] | Array) -> None:
        for number, block in enumerate(blocks):
            self.write(name + f"-{number:03d}" * (len(blocks) > 1), block)

    def write_vector(self, name: str, voxels: Array) -> None:
        for axis, block in enumerate(voxels * self.lengths, 1):
            self.write(f"{name}-x{axis}", block)

    def write_log(self, name: str, lines: Sequence[str], append: bool = False) -> None:
        path = self._named(name)
        before = path.read_text() if append and path.exists() else ""
        self.staging.write(path, before + "".join(line + "\n" for line in lines))


def split_name(path: str) -> tuple[Path, str, str]:
    """Return the folder, the stem and the extension, of which .nii.gz is one."""
    name = Path(path).name
    dot = name.lower().rfind(".nii.gz") if name.lower().endswith(".nii.gz") else name.rfind(".")
    return Path(path).parent, name[:dot], name[dot:]
