"""What a stage is: it takes the pair and the map so far, and gives a new map and a record."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

from claire_py.geometry import Array
from claire_py.options import STAGES, Options
from claire_py.pair.full import FullPair
from claire_py.pair.guides import Guides
from claire_py.pair.pair import Pair
from claire_py.parallel.volume import Volume
from claire_py.runtime.checkpoint import Checkpoints, Snapshot
from claire_py.runtime.run import Run
from claire_py.stages.records import Record, Records
from claire_py.transport.mapping import Mapping


@dataclass
class Job:
    """What is the same for all stages of a run.

    initial: the user's matrix. stopped: the checkpoint that the run goes on from.
    records: those of the stages so far. bend: a deformation that goes with `initial`.
    posed: `initial` is from landmarks that leave nothing to search for.
    full: the images, if the stages get only coarse copies of them.
    start: the option that gave `initial`. fill: the user's value beyond the moving image.
    """

    options: Options
    run: Run
    initial: Array | None = None
    checkpoints: Checkpoints | None = None
    stopped: Snapshot | None = None
    records: Records = field(default_factory=Records)
    guides: Guides = field(default_factory=Guides)
    bend: Volume | None = None
    posed: bool = False
    full: FullPair | None = None
    start: str = ""
    fill: float | None = None


class Stage(ABC):
    """gives: the class of its record. name: what `SEQUENCE` in options.py lists it as."""

    gives: ClassVar[type[Record]]

    def __init__(self, name: str, job: Job) -> None:
        self.name, self.job = name, job

    def wanted(self) -> bool:
        """A stage that --stages does not offer always runs."""
        return self.name in self.job.options.stages or self.name not in STAGES

    @abstractmethod
    def run(self, pair: Pair, so_far: Mapping) -> tuple[Mapping, Record]: ...
