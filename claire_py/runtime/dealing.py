"""Deals chunks to the ranks and their threads, as many at once as the memory allows."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from claire_py.kernels import threads
from claire_py.runtime.allowance import memory_per_rank
from claire_py.runtime.stopping import stop_if_asked
from claire_py.runtime.world import World

Item = TypeVar("Item")
Loaded = TypeVar("Loaded")
T = TypeVar("T")

CHUNK_BYTES = 128 << 20
"""What the work on one chunk may take."""

_SHARE_OF_MEMORY = 4
_IN_A_WAVE = 4  # Tasks for each thread, so that few wait for the slowest.
_ROUNDS, _LEAST_IN_A_ROUND = 10, 16


def at_once(world: World) -> int:
    """Return how many chunks a rank may work on."""
    room = memory_per_rank(world) // _SHARE_OF_MEMORY // CHUNK_BYTES
    return int(world.min(max(1, min(threads.count(), room))))


def dealt(
    world: World,
    task: Callable[[Item], T],
    items: Sequence[Item],
    *,
    takers: int | None = None,
    done: Callable[[float], None] | None = None,
) -> list[T]:
    """Do each task once, and return this rank's results. A task must not communicate.

    takers: how many ranks take part, if not all. done: is told the share so far, now and then.
    """
    lanes, takers, results = at_once(world), takers or world.size, list[T]()
    step = max(-(-len(items) // _ROUNDS), _LEAST_IN_A_ROUND * lanes * takers)

    def unless_stopped(item: Item) -> T:
        stop_if_asked()
        return task(item)

    for first in range(0, len(items), step):
        some = items[first : first + step]
        mine = some[len(some) * world.rank // takers : len(some) * (world.rank + 1) // takers]
        with world.together():
            results += threads.few_at_once(unless_stopped, mine, lanes)
        if done is not None:
            done((first + len(some)) / len(items))
    return results


def in_waves(
    world: World,
    task: Callable[[Loaded], T],
    items: Sequence[Item],
    load: Callable[[Item], Loaded],
    lanes: int | None = None,
) -> Iterator[T]:
    """Yield `task(load(item))` of each, in order and on all ranks. Neither may communicate.

    load: is called in order, on one thread. lanes: the most tasks that a rank has room for.
    """
    room = int(world.min(lanes or _IN_A_WAVE * threads.count()))
    size = world.size * int(world.min(min(room, _IN_A_WAVE * threads.count())))
    for first in range(0, len(items), size):
        wave = items[first : first + size]
        with world.together():
            stop_if_asked()
            mine = threads.side_by_side(task, list(map(load, wave[world.rank :: world.size])))
        yield from world.collected(mine, len(wave))


def lanes_for(world: World, bytes_each: float) -> int:
    """Return how many tasks of this size half of a rank's memory holds, or else 1."""
    return max(1, int(memory_per_rank(world) / 2 / bytes_each))
