"""The ranks that work on one problem. One process is a world with nothing to exchange."""

import contextlib
import copy
import functools
import itertools
import os
import pickle
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar

import numpy as np

from claire_py.errors import ClaireError
from claire_py.geometry import Array
from claire_py.kernels import threads
from claire_py.kernels.backend import backend_of

Item = TypeVar("Item")
T = TypeVar("T")
Reducible = TypeVar("Reducible", float, Array)
Communicator: TypeAlias = Any  # Of mpi4py, which need not be installed.
Request: TypeAlias = Any

_LARGEST_MESSAGE = 1 << 30  # MPI-3 counts are 32-bit.
_KNOWN_SIZE, _ANNOUNCED = 1, 2
_give_way = getattr(os, "sched_yield", functools.partial(time.sleep, 0))


@dataclass
class Traffic:
    """What this rank has sent, and how long it has waited."""

    bytes: int = 0
    messages: int = 0
    reductions: int = 0
    seconds: float = 0.0


def _pieces(array: Array) -> list[Array]:
    flat = array.reshape(-1, copy=False).view(np.uint8)
    if flat.size <= _LARGEST_MESSAGE:
        return [flat]
    return [flat[i : i + _LARGEST_MESSAGE] for i in range(0, flat.size, _LARGEST_MESSAGE)]


class World:
    """Collective operations, all non-blocking so that a waiting rank can give up its core.

    slabs: volumes are cut along one axis only. plain: the same ranks, with pencils.
    """

    def __init__(self, comm: Communicator = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self.traffic, self._parts = Traffic(), dict[int, "World"]()
        self._teams = dict[int, "World | None"]()
        self.node_rank, self.node_size, self.slabs, self.plain = 0, 1, False, self
        self.cores = usable_cores()
        self.node_cores = len(self.cores)
        if self.size > 1:
            from mpi4py import MPI

            self._mpi = MPI
            node = comm.Split_type(MPI.COMM_TYPE_SHARED)
            self.node_rank, self.node_size = node.rank, node.size
            self.node_cores = len(set().union(*node.allgather(self.cores)))
            node.Free()

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def in_slabs(self) -> "World":
        """For GPUs: they are few, and a slab's transform takes one transpose and not two."""
        if self.size == 1 or self.slabs:
            return self
        twin = copy.copy(self)
        twin.slabs = True
        return twin

    def wait(self, requests: list[Request]) -> None:
        began = time.perf_counter()
        while not self._mpi.Request.Testall(requests):
            _give_way()
        self.traffic.seconds += time.perf_counter() - began

    def _reduce(self, value: Any, operation: str) -> Any:
        if self.size == 1:
            return value
        array = np.array(value, None if np.ndim(value) else np.float64, order="C")
        self.traffic.reductions += 1
        self.wait([self.comm.Iallreduce(self._mpi.IN_PLACE, array, getattr(self._mpi, operation))])
        return array if array.ndim else float(array)

    def sum(self, value: Reducible) -> Reducible:
        return self._reduce(value, "SUM")

    def max(self, value: Reducible) -> Reducible:
        return self._reduce(value, "MAX")

    def min(self, value: Reducible) -> Reducible:
        return self._reduce(value, "MIN")

    def barrier(self) -> None:
        self.sum(0)

    def gathered(self, number: int) -> list[int]:
        """Return each rank's number, on all ranks."""
        numbers = np.zeros(self.size, np.int64)
        numbers[self.rank] = number
        return self.sum(numbers).tolist()

    def sum_before(self, value: int) -> int:
        """Return the sum over the lower ranks."""
        result = np.zeros(1, np.int64)
        if self.size > 1:
            self.wait([self.comm.Iexscan(np.array([value], np.int64), result)])
        return int(result[0]) if self.rank else 0

    def broadcast(self, value: T, root: int = 0) -> T:
        return self._all_of(value, [root])[0]

    def shared(self, task: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
        """Do each task on one thread of one rank, and give all results to all ranks.

        Ranks that decide by such results decide alike, even if their CPUs round differently.
        """
        mine = threads.each(task, items[self.rank :: self.size])
        return self.collected(mine, len(items))

    def collected(self, mine: list[T], count: int, among: Sequence[int] | None = None) -> list[T]:
        """Return the results of `count` tasks that were dealt in turn to these ranks, or to all."""
        among = among or range(self.size)
        parts = self._all_of(mine, among[:count])
        return [parts[i % len(among)][i // len(among)] for i in range(count)]

    def merged(self, mine: dict[int, T]) -> dict[int, T]:
        """Return the entries of all ranks, in the order of their keys."""
        every = {
            key: one for part in self._all_of(mine, range(self.size)) for key, one in part.items()
        }
        return {key: every[key] for key in sorted(every)}

    def _all_of(self, value: T, roots: Sequence[int]) -> list[T]:
        """Return the values of these ranks, on all ranks."""
        if self.size == 1:
            return [value]
        own = bytearray(pickle.dumps(value) if self.rank in roots else b"")
        lengths = self.gathered(len(own))
        parts = [own if root == self.rank else bytearray(lengths[root]) for root in roots]
        self.wait([self.comm.Ibcast(part, root) for part, root in zip(parts, roots, strict=True)])
        return list(map(pickle.loads, parts))

    def exchange(self, outgoing: dict[int, Array], incoming: dict[int, Array]) -> None:
        """Send arrays to ranks, and fill arrays from ranks. Both sides know the sizes."""
        self.start(outgoing, incoming).wait()

    def start(self, outgoing: dict[int, Array], incoming: dict[int, Array]) -> "PendingExchange":
        """Begin an `exchange`. Ranks must begin theirs in one order, and leave the arrays alone."""
        requests, landing = [], []
        for peer, target in incoming.items():
            if peer != self.rank and target.size:
                buffer, deliver = backend_of(target).inbox(target)
                landing.append(deliver)
                requests += [self.comm.Irecv(p, peer, _KNOWN_SIZE) for p in _pieces(buffer)]
        for peer, source in outgoing.items():
            if peer != self.rank and source.size:
                pieces = _pieces(backend_of(source).outbox(source))
                requests += [self.comm.Isend(piece, peer, _KNOWN_SIZE) for piece in pieces]
                self.count_sent(source.nbytes, len(pieces))
        if self.rank in outgoing:
            incoming[self.rank][...] = outgoing[self.rank]
        return PendingExchange(self, requests, landing)

    def advance(self, requests: list[Request]) -> None:
        began = time.perf_counter()
        self._mpi.Request.Testall(requests)
        self.traffic.seconds += time.perf_counter() - began

    def funnel(self, pieces: Iterable[bytes | memoryview]) -> Iterator[tuple[int, Array]]:
        """On the first rank, yield each rank's pieces in turn, with that rank. Others send them."""
        length = np.zeros(1, np.int64)
        for piece in itertools.chain(filter(len, pieces), [b""]):
            length[0], data = len(piece), np.frombuffer(piece, np.uint8)
            if self.leads:
                yield 0, data
            else:
                self.exchange({0: length}, {})
                self.exchange({0: data}, {})
        for rank in range(1, self.size) if self.leads else ():
            self.exchange({}, {rank: length})
            while length[0]:
                self.exchange({}, {rank: (data := np.empty(length[0], np.uint8))})
                yield rank, data
                self.exchange({}, {rank: length})

    def count_sent(self, size: int, messages: int) -> None:
        self.traffic.bytes += size
        self.traffic.messages += messages

    def announce(self, counts: dict[int, int]) -> dict[int, int]:
        """Tell some ranks a number; return what others told this one, in rank order.

        Synchronous sends and a non-blocking barrier find the senders with no array as long as
        the number of ranks.
        """
        if self.size == 1:
            return counts
        began = time.perf_counter()
        numbers = {peer: np.array([count], np.int64) for peer, count in counts.items()}
        sends = [self.comm.Issend(number, peer, _ANNOUNCED) for peer, number in numbers.items()]
        self.count_sent(8 * len(sends), len(sends))
        told, status, number, barrier = {}, self._mpi.Status(), np.zeros(1, np.int64), None
        while barrier is None or not barrier.Test():
            if self.comm.Iprobe(self._mpi.ANY_SOURCE, _ANNOUNCED, status):
                self.comm.Recv(number, status.source, _ANNOUNCED)
                told[status.source] = int(number[0])
            elif barrier is None and self._mpi.Request.Testall(sends):
                barrier = self.comm.Ibarrier()
            else:
                _give_way()
        self.traffic.seconds += time.perf_counter() - began
        self.barrier()  # Or a fast rank's next announcement could reach a slow rank's loop.
        return dict(sorted(told.items()))

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Raise on all ranks what any of them meets in the body, which must not communicate."""
        failure: Exception | None = None
        try:
            yield
        except (ClaireError, OSError) as error:
            failure = error
        first = int(self.min(self.size if failure is None else self.rank))
        if first < self.size:
            raise self.broadcast(failure, first) or ClaireError("a rank failed")

    def first(self, count: int) -> "World | None":
        """Return the world of the first ranks, or None on the others."""
        if count == 1:
            return ALONE if self.leads else None
        if count not in self._teams:
            comm = self.comm.Split(0 if self.rank < count else self._mpi.UNDEFINED, self.rank)
            self._teams[count] = World(comm) if self.rank < count else None
        if team := self._teams[count]:
            team.traffic = self.traffic
        return team.in_slabs() if team and self.slabs else team

    def split(self, colour: int, count: int) -> "World":
        """Return the world of the ranks with this colour, of which there are `count`."""
        if count in (1, self.size):
            return self if count == 1 else ALONE
        if count not in self._parts:
            self._parts[count] = World(self.comm.Split(colour, self.rank))
        return self._parts[count].in_slabs() if self.slabs else self._parts[count]


@dataclass
class PendingExchange:
    """Messages that travel while this rank computes. endings: put what has come in its place."""

    world: World
    requests: list[Request] = field(default_factory=list)
    endings: list[Callable[[], None]] = field(default_factory=list)

    def __add__(self, other: "PendingExchange") -> "PendingExchange":
        return PendingExchange(
            self.world, self.requests + other.requests, self.endings + other.endings
        )

    def advance(self) -> None:
        """Most MPI libraries move a long message only while they are being called."""
        if self.requests:
            self.world.advance(self.requests)

    def wait(self) -> None:
        if self.requests:
            self.world.wait(self.requests)
        for ending in self.endings:
            ending()
        self.requests, self.endings = [], []


def usable_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


ALONE = World()
"""For data that each rank holds whole."""
