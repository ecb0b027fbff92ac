"""What stages find. A record's fields are its keys in the checkpoint and the report."""

from collections.abc import Sequence
from dataclasses import MISSING, dataclass, fields
from typing import Self, TypedDict, TypeVar, cast

from claire_py.fields.volume import Volume
from claire_py.maps.mapping import Mapping
from claire_py.pipeline.checkpoint import Snapshot
from claire_py.stored import Json, rebuilt

UNSTORED = {"stored": False}
"""Metadata for a field that no resumed run needs."""


@dataclass(frozen=True, kw_only=True)
class Record:
    """A field holds what JSON can, or a `Volume`. None is left out of the files.

    Give a field that older checkpoints lack a default, or their stage runs again.
    """

    def _held(self) -> Json:
        kept = (one.name for one in fields(self) if one.metadata != UNSTORED)
        return {name: value for name in kept if (value := getattr(self, name)) is not None}

    def stored(self) -> Json:
        return {key: value for key, value in self._held().items() if not isinstance(value, Volume)}

    def volumes(self) -> dict[str, Volume]:
        return {key: value for key, value in self._held().items() if isinstance(value, Volume)}

    @classmethod
    def found_in(cls, earlier: Json, stage: str) -> Json | None:
        return earlier

    @classmethod
    def restored(cls, stopped: Snapshot, stage: str) -> Self | None:
        """Return the record that a checkpoint holds, or None if the stage has yet to run."""
        if (stored := cls.found_in(stopped.earlier, stage)) is None:
            return None
        held, own = {**stored, **stopped.fields}, fields(cls)
        if any(one.default is MISSING and one.name not in held for one in own):
            return None
        return rebuilt(cls, {one.name: held[one.name] for one in own if one.name in held})

    def replayed(self, so_far: Mapping) -> Mapping:
        """In a resumed run, add the stage's deformation again. The matrix is already the last."""
        return so_far


@dataclass(frozen=True, kw_only=True)
class StageRecord(Record):
    """The record of a stage that users ask for, which the report lists under `stages`.

    device: where it ran, "cpu" or "cuda". Older checkpoints do not say.
    """

    stage: str
    seconds: float
    device: str | None = None

    @classmethod
    def found_in(cls, earlier: Json, stage: str) -> Json | None:
        entries = cast(list[Json], earlier["stages"])
        return next((entry for entry in entries if entry["stage"] == stage), None)


class LevelTrace(TypedDict):
    """What every stage says of one of its levels."""

    shape: list[int]
    objective: list[float]
    steps: int


@dataclass(frozen=True, kw_only=True)
class OptimiserRecord(StageRecord):
    """The page charts its levels, and the last stage's `converged` is the report's."""

    levels: Sequence[LevelTrace]
    converged: bool


R = TypeVar("R", bound=Record)


class Records(list[Record]):
    def of(self, kind: type[R]) -> list[R]:
        return [record for record in self if isinstance(record, kind)]

    def entries(self) -> list[Json]:
        return [entry.stored() for entry in self.of(StageRecord)]

    def snapshot(self, so_far: Mapping) -> Snapshot:
        """Return a checkpoint of these records, to which the unfinished stage adds its state."""
        earlier: dict[str, object] = {"matrix": so_far.matrix.tolist(), "stages": self.entries()}
        volumes: dict[str, Volume] = {}
        for record in self:
            earlier |= {} if isinstance(record, StageRecord) else record.stored()
            volumes |= record.volumes()
        return Snapshot(earlier, {}, volumes)
