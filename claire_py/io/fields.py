"""Displacement fields as ITK, ANTs, greedy and elastix write them."""

import numpy as np

from claire_py.errors import InputError
from claire_py.io.source import LPS, Source
from claire_py.parallel.volume import Volume
from claire_py.parallel.world import World


def read_field(source: Source, world: World) -> Volume:
    """Return the displacement in RAS millimetres."""
    grid, path = source.file_grid, source.name
    # To ITK, a list of numbers in each voxel of an NRRD is a vector too.
    listed = path.lower().endswith((".nrrd", ".nhdr")) and source.axes[0] == "t"
    vectors = "LPS" if listed and source.dtype.kind == "f" else source.vectors
    if vectors is None or source.volumes not in (3, 2 if grid.axial_plane else 3):
        raise InputError(
            f"{path} is no ITK displacement field; give the folder that `register` wrote, "
            "or a field as ITK writes it to NIfTI, NRRD or MetaImage"
        )
    parts = [source.frame(world, axis).block for axis in range(source.volumes)]
    block = np.array(parts + [np.zeros_like(parts[0])] * (3 - len(parts)))
    if not world.min(bool(np.isfinite(block).all())):
        raise InputError(f"{path} holds NaN or infinity; run the tool that made it again")
    if vectors == "LPS":
        block *= LPS.diagonal()[:3, None, None, None].astype(block.dtype)
    return Volume(grid.grid, world, block)
