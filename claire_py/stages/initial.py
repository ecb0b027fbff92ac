"""Adds the deformation of a field that the user starts from."""

from dataclasses import dataclass

from claire_py.pair.pair import Pair
from claire_py.parallel.volume import Volume
from claire_py.stages.records import Record
from claire_py.stages.stage import Stage
from claire_py.transport.deformation import FieldMap
from claire_py.transport.mapping import Mapping


@dataclass(frozen=True, kw_only=True)
class Bent(Record):
    initial: Volume

    def replayed(self, so_far: Mapping) -> Mapping:
        return so_far.after(FieldMap(self.initial))


class FieldStage(Stage):
    gives = Bent

    def wanted(self) -> bool:
        return self.job.bend is not None

    def run(self, pair: Pair, so_far: Mapping) -> tuple[Mapping, Bent]:
        assert self.job.bend is not None
        record = Bent(initial=self.job.bend)
        return record.replayed(so_far), record
