"""Displacement fields as ITK, ANTs, greedy and elastix write them."""

import numpy as np

from claire_py.errors import InputError
from claire_py.fields.volume import Volume
from claire_py.geometry import Box
from claire_py.io.source import LPS, Source
from claire_py.runtime.world import World


def require_field(source: Source) -> None:
    grid = source.file_grid
    if _axes(source) is None or source.volumes not in (3, 2 if grid.axial_plane else 3):
        raise InputError(
            f"{source.name} is no ITK displacement field; give the folder that `register` wrote, "
            "or a field as ITK writes it to NIfTI, NRRD or MetaImage"
        )


def _axes(source: Source) -> str | None:
    listed = source.lists_vectors and source.axes[0] == "t"
    return "LPS" if listed and source.dtype.kind == "f" else source.vectors


def read_field(source: Source, world: World, box: Box | None = None) -> Volume:
    """Return the displacement in RAS millimetres. box: as for `Source.frame`."""
    require_field(source)
    parts = [source.frame(world, axis, box=box) for axis in range(source.volumes)]
    voxels = np.array([p.local for p in parts] + [np.zeros_like(parts[0].local)] * (3 - len(parts)))
    if not world.min(bool(np.isfinite(voxels).all())):
        raise InputError(f"{source.name} holds NaN or infinity; run the tool that made it again")
    if _axes(source) != "RAS":
        voxels *= LPS.diagonal()[:3, None, None, None].astype(voxels.dtype)
    return parts[0].holding(voxels)
