"""Warns of what the readers had to assume.

It comes after the linear stages, so that a pair that they refuse gets a single line.
"""

from dataclasses import dataclass, field

from claire_py.io.units import OTHER_UNIT
from claire_py.pair.pair import Pair
from claire_py.stages.records import UNSTORED, Record
from claire_py.stages.stage import Stage
from claire_py.transport.mapping import Mapping


@dataclass(frozen=True, kw_only=True)
class Assumed(Record):
    """It is not stored, so a resumed run warns again."""

    notes: list[str] = field(metadata=UNSTORED)


class AssumptionsStage(Stage):
    gives = Assumed

    def run(self, pair: Pair, so_far: Mapping) -> tuple[Mapping, Assumed]:
        guides = [source for images in self.job.guides.images for source in images[:2]]
        sources = filter(None, (*pair.sources, *pair.masks, *guides))
        notes = list(dict.fromkeys(note for source in sources for note in source.warnings))
        growth = so_far.region.growth(so_far.matrix)
        if max(growth, 1 / growth) > OTHER_UNIT:
            notes.append(
                f"the moving image is {growth:.3g} times as large as the fixed one, and det J "
                "includes that; check their voxel sizes with `claire-py info`"
            )
        elif pair.unlike_sizes:
            notes.append(pair.unlike_sizes)
        for note in notes:
            self.job.run.warn(note)
        return so_far, Assumed(notes=notes)
