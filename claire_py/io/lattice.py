"""Images that state a voxel size and no orientation. They lie along LPS, where ITK puts them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from claire_py.geometry import Array, homogeneous
from claire_py.io import units
from claire_py.io.source import LPS, NO_VOXEL_SIZE, JpegSettings, Sliceable, Source, from_array


class VoxelStep(NamedTuple):
    """Along one axis, as the file states it."""

    size: float
    unit: str = ""
    origin: float = 0.0


@dataclass(frozen=True)
class Lattice:
    """axes: as for `from_array`. steps: of those axes that have one.

    palette: the array holds indices into these colours.
    """

    array: Sliceable
    axes: str
    steps: Mapping[str, VoxelStep] = field(default_factory=dict)
    colour: bool = False
    palette: Array | None = None
    channel_names: Sequence[str] = ()
    notes: Sequence[str] = ()
    tiled: bool = False
    jpeg: JpegSettings | None = None

    def source(self, path: Path | str) -> Source:
        notes = list(self.notes)
        steps = {a: s for a, s in self.steps.items() if math.isfinite(s.size) and s.size}
        affine, unit = self._placement({a: steps[a] for a in "xyz" if a in steps}, notes)
        source = from_array(
            str(path), self.array, self.axes, affine, colour=self.colour, assumptions=notes
        )
        named = len(self.channel_names) == source.channels and any(self.channel_names)
        names = tuple(self.channel_names) * named
        source = replace(source, unit=unit, channel_names=names, oriented=False)
        source = replace(source, tiled=self.tiled, jpeg=self.jpeg)
        if "t" in steps and (seconds := units.seconds(steps["t"].unit)):
            source = replace(source, time_step=(steps["t"].size * seconds, "sec"))
        return source if self.palette is None else _painted(source, self.palette)

    def _placement(self, steps: dict[str, VoxelStep], notes: list[str]) -> tuple[Array, str]:
        named = [s.unit for s in steps.values() if s.unit and not units.counts_voxels(s.unit)]
        if not named and all(step.size == 1 for step in steps.values()):
            notes.append(NO_VOXEL_SIZE)
            return LPS @ homogeneous(shift=[steps.get(a, VoxelStep(1)).origin for a in "xyz"]), ""
        unit, sizes, corner = (*named, "")[0], [], []
        for axis in "xyz":
            step = steps.get(axis) or next(iter(steps.values()))._replace(origin=0.0)
            own = step.unit if step.unit in named else unit
            length = units.in_millimetres(own, notes)
            sizes.append(step.size * length)
            corner.append(step.origin * length)
            long = axis in self.axes and self.array.shape[self.axes.index(axis)] > 1
            if long and (axis not in steps or (named and step.unit != own)):
                notes.append(f"gives no voxel size along {axis}; assumed {sizes[-1]:g} mm")
        return LPS @ homogeneous(np.diag(sizes), corner), unit


def _painted(indices: Source, palette: Array) -> Source:
    colour = bool(np.ptp(palette, axis=1).any())
    return replace(
        indices,
        read=lambda box, i: palette[indices.read(box, i % indices.frames), i // indices.frames],
        levels=list,
        channels=3 if colour else 1,
        colour=colour,
        labels=replace(indices, palette=palette),
    )


def unnamed_axes(taken: Sequence[str]) -> str:
    return f"does not name its axes; taken for {', '.join(taken)}"
