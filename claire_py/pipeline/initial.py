"""The map that the user starts from."""

from dataclasses import dataclass
from typing import NamedTuple

from claire_py.fields.volume import Volume
from claire_py.geometry import Array
from claire_py.maps.deformation import FieldMap
from claire_py.maps.mapping import Mapping
from claire_py.pipeline.pair import Pair
from claire_py.pipeline.records import Record


class InitialMap(NamedTuple):
    """field: a deformation that comes before the matrix, in its own voxels.

    option: that which gave the matrix. settles_pose: landmarks leave nothing to search for.
    """

    matrix: Array | None = None
    field: Volume | None = None
    option: str = "--initial"
    settles_pose: bool = False


FROM_HEADERS = InitialMap(option="")


@dataclass(frozen=True, kw_only=True)
class InitialFieldRecord(Record):
    initial: Volume

    def replayed(self, so_far: Mapping) -> Mapping:
        return so_far.after(FieldMap(self.initial))


def add_field(pair: Pair, so_far: Mapping, field: Volume) -> tuple[Mapping, InitialFieldRecord]:
    record = InitialFieldRecord(initial=field)
    return record.replayed(so_far), record
