"""Runs a kernel's range on this process's threads."""

import contextlib
import functools
import itertools
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import DTypeLike

from claire_py.geometry import Array, Shape, last_axes
from claire_py.kernels.backend import CPU, Backend, twinned
from claire_py.kernels.denormals import flushed
from claire_py.kernels.pool import ThreadPool

Item = TypeVar("Item")
T = TypeVar("T")
Setting = Callable[[], contextlib.AbstractContextManager[None]]

# Below this many elements, waking a thread costs more than it saves.
_SMALLEST_SHARE = 30_000
_FINEST_CUT = 32  # Of one thread's part.
# NumPy's temporaries of this many elements stay in the cache.
_NUMPY_PIECE = 65_536

seconds: dict[str, float] = defaultdict(float)
"""Wall time spent in each kernel, for the report and the benchmarks."""


class _ThreadState(threading.local):
    alone = False


_count, _thread = 1, _ThreadState()
_pool = ThreadPool(0)
_setting: Setting | None = None


def set_count(count: int) -> None:
    global _count, _pool
    if count != _count:
        _pool.dismiss()
        _count, _pool = count, ThreadPool(count - 1)


def count() -> int:
    return _count


@contextlib.contextmanager
def all_within(setting: Setting) -> Iterator[None]:
    """Enter a setting that belongs to a thread, such as its GPU, here and in every task."""
    global _setting
    before, _setting = _setting, setting
    try:
        with setting():
            yield
    finally:
        _setting = before


def each(task: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
    """Return `task(item)` for all items, in order; free threads take the next item."""
    if _thread.alone:
        return list(map(task, items))
    if (setting := _setting) is None:
        return _pool.each(task, items)

    def within(item: Item) -> T:
        with setting():
            return task(item)

    return _pool.each(within, items)


def side_by_side(task: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
    """As `each`, for long tasks. If they fill the threads, none cuts its kernels into pieces."""

    def alone(item: Item) -> T:
        before, _thread.alone = _thread.alone, len(items) >= _count
        try:
            return task(item)
        finally:
            _thread.alone = before

    return each(alone, items)


def few_at_once(task: Callable[[Item], T], items: Sequence[Item], most: int) -> list[T]:
    """As `side_by_side`, for tasks that need too much memory for more to be under way."""
    results: dict[int, T] = {}
    waiting = iter(range(len(items)))

    def lane(_: int) -> None:
        try:
            for number in waiting:
                results[number] = task(items[number])
        finally:
            deque(waiting, 0)  # A failure ends the others too.

    if _thread.alone:
        lane(0)
    else:
        side_by_side(lane, range(min(most, len(items))))
    return [results[number] for number in range(len(items))]


@functools.lru_cache(maxsize=1024)
def _pieces(length: int, elements: int, threads: int) -> list[tuple[int, int]]:
    """Cut range(length) into pieces that shrink: few to hand out, and little to wait for."""
    if threads == 1:
        return [(0, length)]
    least = max(1, length * _SMALLEST_SHARE // max(elements, 1), length // (_FINEST_CUT * threads))
    cuts = [0]
    while (rest := length - cuts[-1]) >= 2 * least:
        cuts.append(cuts[-1] + max(least, 2 * rest // (3 * threads)))
    return list(itertools.pairwise([*cuts, length]))


def share(
    loop: Callable[..., T], length: int, elements: int, *arguments: object, first: int = 0
) -> list[T]:
    """Call `loop(start, stop, *arguments)` on pieces of `length` items: `elements` work."""
    began = time.perf_counter()
    pieces = _pieces(length, elements, 1 if _thread.alone else _count)
    if len(pieces) == 1:
        with flushed():
            results = [loop(first, first + length, *arguments)]
    else:
        results = each(lambda piece: loop(first + piece[0], first + piece[1], *arguments), pieces)
    seconds[loop.__name__] += time.perf_counter() - began
    return results


@twinned
def piecewise(formula: Callable[..., T], *arrays: Array) -> list[T]:
    """Call a NumPy formula on matching pieces of arrays that agree in their last three axes."""
    began = time.perf_counter()
    n0, n1, n2 = arrays[0].shape[-3:]
    rows = max(1, _NUMPY_PIECE // max(n2, 1))
    planes = max(1, rows // max(n1, 1))
    parts = [
        (..., slice(i, i + planes), slice(j, j + rows), slice(None))
        for i in range(0, n0, planes)
        for j in range(0, n1, rows)
    ]
    results = each(lambda part: formula(*(array[part] for array in arrays)), parts)
    seconds["piecewise"] += time.perf_counter() - began
    return results


@twinned
def copy(source: Array | float, out: Array) -> Array:
    """Set out[...] = source. With no temporaries to keep in the cache, the pieces can be large."""
    if out.size < 4 * _SMALLEST_SHARE or out.ndim < 3:
        out[...] = source
        return out
    source, axis = np.broadcast_to(source, out.shape), -3 if out.shape[-3] > 1 else -2

    def copying(start: int, stop: int) -> None:
        piece = last_axes(slice(start, stop), *[slice(None)] * (-1 - axis))
        out[piece] = source[piece]

    share(copying, out.shape[axis], out.size // 4)
    return out


def zeros(shape: Shape, dtype: DTypeLike, backend: Backend = CPU) -> Array:
    return copy(0, backend.empty(shape, dtype))
