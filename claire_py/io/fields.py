"""Displacement fields as ITK, ANTs, greedy and elastix write them."""

from pathlib import Path

import numpy as np

from claire_py.errors import InputError
from claire_py.geometry import FileGrid
from claire_py.io.reading import open_image
from claire_py.io.source import LPS
from claire_py.parallel.volume import Volume
from claire_py.parallel.world import World


def read_field(path: Path, world: World) -> tuple[Volume, FileGrid]:
    """Return the displacement in RAS millimetres, and the grid that it lies on."""
    source = open_image(path, world)
    grid = source.file_grid
    if source.vectors is None or source.frames not in (3, 2 if grid.axial_plane else 3):
        raise InputError(
            f"{path} is no ITK displacement field; give the folder that `register` wrote, "
            "or a field as ITK writes it to NIfTI, NRRD or MetaImage"
        )
    parts = [source.frame(world, axis).block for axis in range(source.frames)]
    block = np.array(parts + [np.zeros_like(parts[0])] * (3 - len(parts)))
    if not world.min(bool(np.isfinite(block).all())):
        raise InputError(f"{path} holds NaN or infinity; run the tool that made it again")
    if source.vectors == "LPS":
        block *= LPS.diagonal()[:3, None, None, None].astype(block.dtype)
    return Volume(grid.grid, world, block), grid
