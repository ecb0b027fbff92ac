"""Limits the later stages to what both images show, now that the pose is known."""

from dataclasses import dataclass

import numpy as np

from claire_py.pair.pair import Pair
from claire_py.stages.records import Record
from claire_py.stages.stage import Stage
from claire_py.transport.mapping import Mapping


@dataclass(frozen=True, kw_only=True)
class View(Record):
    """view: the pose's matrix. A checkpoint without it is from a run that masked nothing."""

    view: list[list[float]] | None = None

    def narrowed(self, pair: Pair) -> Pair:
        return pair if self.view is None else pair.within(np.array(self.view))


class ViewStage(Stage):
    gives = View

    def run(self, pair: Pair, so_far: Mapping) -> tuple[Mapping, View]:
        return so_far, View(view=so_far.matrix.tolist())
