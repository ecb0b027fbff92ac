"""A pair that is too large to hold, and the coarse copies that the stages get in its place."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from claire_py.boxes import box_of
from claire_py.geometry import FileGrid, Grid, Shape, size_text
from claire_py.io.source import Source
from claire_py.large.paging import paged
from claire_py.large.reducing import held, reduced, shape_with
from claire_py.large.scratch import Scratch
from claire_py.runtime.run import Run

_PROBED = 32


@dataclass(frozen=True)
class LargePair:
    """originals: as they were opened. sources: the same, fit to be read in chunks.

    shapes: of their coarse copies, in the files' order of axes.
    """

    originals: Sequence[Source]
    sources: Sequence[Source]
    shapes: Sequence[Shape]
    scratch: Scratch

    @classmethod
    def of(
        cls, sources: Sequence[Source], shapes: Sequence[Shape], scratch: Scratch
    ) -> "LargePair":
        names = zip(sources, ("fixed", "moving"), strict=True)
        return cls(sources, [paged(one, scratch, name) for one, name in names], shapes, scratch)

    @property
    def region(self) -> Grid:
        return self.sources[0].file_grid.grid

    def checksums(self) -> list[str]:
        """Of a few boxes of each, since a coarse copy may come from a stored level."""
        found = []
        for source in self.sources:
            shape = np.array(source.file_grid.shape)
            digest, sides = hashlib.sha256(str(shape.tolist()).encode()), shape.clip(max=_PROBED)
            with self.scratch.world.together():
                for fifths in (1, 2, 3, 4) if self.scratch.world.leads else ():
                    first = (shape - sides) * fifths // 5
                    digest.update(
                        source.read_box(box_of(first, first + sides), 0).astype("<f4").tobytes()
                    )
            found.append(self.scratch.world.broadcast(digest.hexdigest()[:16]))
        return found

    def coarse(self, side: int, run: Run) -> Source:
        """side: 0 for the fixed image, and 1 for the moving one."""
        source, shape = self.sources[side], self.shapes[side]
        small, level = reduced(source, shape, run.world)
        if small is not source:
            stored = f", from its stored level of {size_text(level[::-1])}" if level else ""
            run.tell(
                "input",
                f"{source.name} has {size_text(source.file_grid.shape[::-1])} voxels; the map is "
                f"found on {size_text(shape[::-1])}{stored}",
            )
        return held(small, run.world)

    def beside(self, image: Source, side: int, labels: bool = False) -> Source:
        """Return a mask or a guide, no finer than the coarse copy of its image."""
        own, world = self.sources[side].file_grid, self.scratch.world
        voxel = _finest(own, self.shapes[side])
        image = paged(image.label_map() if labels else image, self.scratch, "guide")
        small = reduced(image, shape_with(image.file_grid, voxel), world, labels).source
        return held(small, world)

    def mask(self, image: Source, side: int) -> Source:
        """A coarse voxel counts if half of it does."""
        marks = replace(
            image,
            read=lambda box, i: np.abs(image.read(box, i)) > 0,
            levels=list,
            dtype=np.dtype("?"),
        )
        shares = self.beside(marks, side)
        return replace(shares, read=lambda box, i: shares.read(box, i) >= 0.5)


def _finest(grid: FileGrid, shape: Shape) -> float:
    sizes = grid.spacing * grid.shape / shape
    reduced = np.less(shape, grid.shape)
    return float(sizes[reduced].max() if reduced.any() else grid.grid.finest_spacing)
