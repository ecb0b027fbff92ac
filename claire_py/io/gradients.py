"""Tables of diffusion gradients, as FSL and BIDS keep them."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import Array, FileGrid, polar
from claire_py.io.matrices import fsl_space
from claire_py.io.text import numbers, read_text


@dataclass(frozen=True)
class Gradients:
    """directions: (volumes, 3), along FSL's voxel axes. in_columns: the file has a row for each."""

    directions: Array
    in_columns: bool

    def turned_back(self, matrices: Array, grid: FileGrid) -> str:
        """Return the file for volumes that are resampled through these rigid matrices."""
        to_voxels = polar(fsl_space(grid)[:3, :3])[0]
        back = to_voxels @ matrices[:, :3, :3].swapaxes(1, 2) @ to_voxels.T
        table = np.einsum("nij,nj->ni", back, self.directions).round(10) + 0.0
        rows = table if self.in_columns else table.T
        return "".join(" ".join(f"{value:.10g}" for value in row) + "\n" for row in rows)


def read_gradients(path: Path, volumes: int) -> Gradients:
    lines = [line.split("#")[0].replace('"', "") for line in read_text(path)[0].splitlines()]
    try:
        table = np.array([numbers(line) for line in lines if re.search(r"[^\s,;]", line)], ndmin=2)
    except ValueError:
        raise InputError(
            f"{path} is not a table of numbers; give three equal rows, as FSL's bvecs"
        ) from None
    if table.shape not in ((3, volumes), (volumes, 3)):
        raise InputError(
            f"{path} has {len(table)} rows of {table.shape[1]} numbers, and the series "
            f"{volumes} volumes; give three rows with a column for each"
        )
    return Gradients(table.T if len(table) == 3 else table, len(table) != 3)
