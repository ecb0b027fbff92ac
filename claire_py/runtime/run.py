"""What every command sets up: ranks, threads, a clock, and a way to tell the user."""

import contextlib
import inspect
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import TypeVar

from threadpoolctl import threadpool_limits

from claire_py.advice import fitted
from claire_py.errors import ClaireError, StoppedError
from claire_py.io.staging import await_commits
from claire_py.kernels import threads
from claire_py.kernels.backend import CPU, Backend
from claire_py.kernels.cuda.gpu import Gpu
from claire_py.options import Options, flag, in_bytes, require
from claire_py.parallel import allowance, launch, transposes
from claire_py.parallel.stopping import stop_requested
from claire_py.parallel.world import Communicator, Traffic, World
from claire_py.report.contents import Resources
from claire_py.runtime.heap import keep_freed_memory
from claire_py.spectral import slab_transform, transform

Item = TypeVar("Item")
T = TypeVar("T")


@dataclass(frozen=True)
class Progress:
    """One line of news. `stage` is a stage's name, "input", "output" or "warning"."""

    stage: str
    text: str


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

    def tell(self, stage: str, text: str) -> None:
        if self.listener is not None and self.world.leads:
            self.listener(Progress(stage, text))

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
    workflow: Callable[..., object] | None = None,
) -> Iterator[Run]:
    flags = None if workflow is None else _flags_of(workflow)
    world = launch.join(comm)
    require("threads", count, 0, 4097, whole=True)
    threads.set_count(count or allowance.default_threads(world))
    threads.seconds.clear()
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
            await_commits()  # After a failure, the last checkpoint may still be on its way.


def fft_methods(world: World, backend: Backend = CPU) -> dict[str, str]:
    return {
        "transforms": transform.METHOD if backend is CPU else slab_transform.METHOD,
        "transposes": transposes.METHOD if world.size > 1 else "none, on one rank",
    }


def resources(world: World, seconds: float, backend: Backend = CPU) -> Resources:
    """Return what the run has used so far. Kernel times and traffic are the first rank's."""
    peak = allowance.peak_memory()
    used: Resources = {
        "seconds": world.max(seconds),
        "peak_memory_bytes": int(world.sum(peak)),
        "largest_rank_memory_bytes": int(world.max(peak)),
        "ranks": world.size,
        "threads": threads.count(),
        "kernel_seconds": dict(sorted(threads.seconds.items(), key=lambda item: -item[1])),
        "traffic": asdict(world.traffic),
        "fft": fft_methods(world, backend),
        "hosts": int(world.sum(world.node_rank == 0)),
    }
    if isinstance(backend, Gpu):
        used["gpu"] = {"model": backend.model, "peak_memory_bytes": int(world.max(backend.peak))}
        if world.size > 1:
            used["gpu"]["cuda_aware_mpi"] = backend.direct
    return used
