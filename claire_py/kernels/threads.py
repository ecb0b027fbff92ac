"""Runs a kernel's range on this process's threads."""

import contextlib
import math
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import DTypeLike

from claire_py.geometry import Array, Shape
from claire_py.kernels import copying, workspace
from claire_py.kernels.backend import CPU, Backend, twinned
from claire_py.kernels.jit import Loop
from claire_py.kernels.orders import PIECES, WORDS
from claire_py.kernels.pool import ThreadPool

Item = TypeVar("Item")
T = TypeVar("T")
Setting = Callable[[], contextlib.AbstractContextManager[None]]

_SMALLEST_PIECE = 6000  # Elements, which take some microseconds. Handing them over takes one.
_PIECES_OF_A_THREAD, _MOST_SUMS = 32, 256
_WORK_FOR_A_SUM = 32  # Elements, so that adding up the pieces' sums takes no time to speak of.
_WORTH_SHARING = 50_000  # Elements of a copy.
# NumPy's temporaries of this many elements stay in the cache.
_NUMPY_PIECE = 65_536

seconds: dict[str, float] = defaultdict(float)
"""Wall time spent in each kernel, for the report and the benchmarks."""


class _ThreadState(threading.local):
    """order: the one that it is posting, at `address`. tape: takes its orders, while it records."""

    def __init__(self) -> None:
        self.alone, self.order = False, np.zeros(WORDS, np.int64)
        self.address: int = self.order.ctypes.data
        self.tape: list[tuple[Array, tuple]] | None = None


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


def _post(loop: Loop, first: int, length: int, pieces: int, arguments: tuple) -> None:
    began, own = time.perf_counter(), _thread
    loop.write(own.order, first, length, pieces, *arguments)
    if own.tape is not None:
        own.tape.append((own.order.copy(), arguments))
        return
    _pool.carry_out(own.address, 1, own.alone or pieces == 1)
    seconds[loop.name] += time.perf_counter() - began


def share(loop: Loop, length: int, elements: int, *arguments: object, first: int = 0) -> None:
    """Call `loop(start, stop, *arguments)` on pieces of `length` items: `elements` work."""
    most = 1 if _count == 1 else _PIECES_OF_A_THREAD * _count
    _post(loop, first, length, max(1, min(length, elements // _SMALLEST_PIECE, most)), arguments)


def partial_sums(
    loop: Loop, length: int, elements: int, shape: Shape, *arguments: object, first: int = 0
) -> Array:
    """As `share`, for a loop whose last parameter is `Sums` of this shape. Return each piece's.

    The count of threads has no say in these pieces, so it has none in how sums are rounded.
    """
    least = max(_SMALLEST_PIECE, _WORK_FOR_A_SUM * math.prod(shape))
    pieces = max(1, min(length, elements // least, _MOST_SUMS))
    sums = workspace.partial_sums(pieces, shape)
    _post(loop, first, length, pieces, (*arguments, sums[0]))
    return sums


def summed(
    loop: Loop, length: int, elements: int, shape: Shape, *arguments: object, first: int = 0
) -> Array:
    """As `partial_sums`, and add them up."""
    assert _thread.tape is None, "a recorded step cannot wait for a sum"
    return partial_sums(loop, length, elements, shape, *arguments, first=first).sum(0)


def buffers(size: int, dtype: np.dtype) -> tuple[Array, Array]:
    """Return two `Workspace`s of at least `size` elements."""
    return workspace.buffers(_count, size, dtype)


@twinned
def recorded(step: Callable[[], None], beside: Array) -> Callable[[], None]:
    """Return what does all the kernels of a step as one piece of work, with no Python between.

    The step is called once, and its kernels are only noted. So it must not look at their results.
    beside: any array that lies where its own do.
    """
    own, tape = _thread, list[tuple[Array, tuple]]()
    own.tape = tape
    try:
        step()
    finally:
        own.tape = None
    orders = np.array([order for order, _ in tape])
    address, small = orders.ctypes.data, bool((orders[:, PIECES] == 1).all())

    def replay(_alive: object = (tape, orders)) -> None:
        began = time.perf_counter()
        _pool.carry_out(address, len(orders), _thread.alone or small)
        seconds["recorded"] += time.perf_counter() - began

    return replay


@twinned
def piecewise(formula: Callable[..., T], *arrays: Array) -> list[T]:
    """Call a NumPy formula on matching pieces of arrays that agree in their last three axes."""
    assert _thread.tape is None, "NumPy cannot be recorded"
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
    """Set out[...] = source. They must not overlap."""
    if _thread.tape is not None or out.size >= _WORTH_SHARING:
        if (plan := copying.plan(source, out)) is not None:
            share(*plan)
            return out
        assert _thread.tape is None, "a recorded step cannot copy these arrays"
        if out.ndim >= 3:
            piecewise(_assign, out, np.broadcast_to(source, out.shape))
            return out
    out[...] = source
    return out


def _assign(out: Array, source: Array) -> None:
    out[...] = source


def zeros(shape: Shape, dtype: DTypeLike, backend: Backend = CPU) -> Array:
    return copy(0, backend.empty(shape, dtype))
