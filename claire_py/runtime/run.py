"""What every command sets up: ranks, threads, a clock, and a way to tell the user."""

import contextlib
import inspect
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import TypeVar, cast

from threadpoolctl import threadpool_limits

from claire_py.advice import fitted
from claire_py.errors import ClaireError, StoppedError
from claire_py.kernels import threads
from claire_py.kernels.backend import CPU, Backend
from claire_py.options import Options, flag, in_bytes, require
from claire_py.runtime import allowance, launch, memo, sameness
from claire_py.runtime.heap import keep_freed_memory
from claire_py.runtime.stopping import stop_requested
from claire_py.runtime.world import Communicator, Traffic, World

Item = TypeVar("Item")
T = TypeVar("T")


@dataclass(frozen=True)
class Progress:
    """One line of news. `stage` is a stage's name, "input", "output" or "warning".

    done: the share of that stage's work that is behind it, where that can be told.
    """

    stage: str
    text: str
    done: float | None = field(default=None, compare=False)


Listener = Callable[[Progress], None]


@dataclass
class Run:
    world: World
    listener: Listener | None = None
    began: float = field(default_factory=time.perf_counter)
    warnings: list[str] = field(default_factory=list)
    at_end: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)
    backend: Backend = CPU
    flags: Collection[str] | None = None  # The command's own, which alone its advice may name.

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began

    def tell(self, stage: str, text: str, done: float | None = None) -> None:
        if self.listener is not None and self.world.leads:
            self.listener(Progress(stage, text, done))

    def warn(self, text: str) -> None:
        if (text := fitted(text, self.flags)) not in self.warnings:
            self.warnings.append(text)
            self.tell("warning", text)

    def each(self, task: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
        """Do collective tasks: side by side on a single rank, and otherwise in order."""
        return threads.each(task, items) if self.world.size == 1 else list(map(task, items))


def _flags_of(workflow: Callable[..., object]) -> set[str]:
    stated = inspect.getfullargspec(workflow)
    further = [one.name for one in fields(Options)] if stated.varkw else []
    return set(map(flag, (*stated.args, *stated.kwonlyargs, *further)))


@contextlib.contextmanager
def running(
    comm: Communicator = None,
    count: int | None = None,
    listener: Listener | None = None,
    memory: str | int | None = None,
    flags: Collection[str] | None = None,
) -> Iterator[Run]:
    world = launch.join(comm)
    require("threads", count, 0, 4097, whole=True)
    threads.set_count(count or allowance.default_threads(world))
    threads.seconds.clear()
    memo.forget()
    world.traffic = Traffic()
    # Our matrices are small, and BLAS threads would spin on our cores.
    with threadpool_limits(1), allowance.capped(in_bytes("memory", memory)):
        try:
            with (run := Run(world, listener, flags=flags)).at_end:
                yield run
        except ClaireError as error:
            error.args = (fitted(str(error), flags),)
            if isinstance(error, StoppedError):
                stop_requested.clear()
            raise
        finally:
            keep_freed_memory(False)


@contextlib.contextmanager
def called(
    workflow: Callable[..., object],
    arguments: Mapping[str, object],
    inputs: Collection[str] = (),
    passed_on: Collection[str] = (),
    refused: Collection[str] = (),
) -> Iterator[Run]:
    """Start the run of a workflow, once all ranks are seen to have made the same call.

    arguments: its own, by name. inputs: as for `require_same_call`.
    passed_on: the options that it takes for another workflow.
    refused: those that this call may not have.
    """
    given = arguments.get
    count, memory = cast(int | None, given("threads")), cast(str | int | None, given("memory"))
    comm, listener = cast(Communicator, given("comm")), cast(Listener | None, given("progress"))
    flags = _flags_of(workflow).union(map(flag, passed_on)).difference(map(flag, refused))
    with running(comm, count, listener, memory, flags) as run:
        sameness.require_same_call(run.world, workflow.__name__, arguments, inputs)
        yield run
