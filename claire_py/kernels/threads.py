"""Runs a kernel's range on this process's threads."""

import itertools
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

from claire_py.geometry import Array
from claire_py.kernels.denormals import flushed

T = TypeVar("T")

# Below this many elements, waking a thread costs more than it saves.
_SMALLEST_SHARE = 30_000
_SHARES_PER_THREAD = 6
# NumPy's temporaries of this many elements stay in the cache.
_NUMPY_BLOCK = 65_536

seconds: dict[str, float] = defaultdict(float)
"""Wall time spent in each kernel, for the report and the benchmarks."""

_count = 1
_pool: ThreadPoolExecutor | None = None


def set_count(count: int) -> None:
    global _count, _pool
    if count == _count:
        return
    if _pool is not None:
        _pool.shutdown()
    _count, _pool = count, ThreadPoolExecutor(count - 1) if count > 1 else None


def count() -> int:
    return _count


def each(task: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """Return `task(item)` for all items, in order; free threads take the next item."""
    if _pool is None or len(items) < 2:
        with flushed():
            return [task(item) for item in items]
    results: list[Any] = [None] * len(items)
    tickets = itertools.count()

    def work() -> None:
        with flushed():
            while (i := next(tickets)) < len(items):
                results[i] = task(items[i])

    helpers = [_pool.submit(work) for _ in range(min(_count, len(items)) - 1)]
    try:
        work()
    finally:
        # A helper that has not started is not needed, and may be queued behind this very task.
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
    return results


def share(loop: Callable[..., T], length: int, elements: int, *arguments: Any) -> list[T]:
    """Call `loop(start, stop, *arguments)` on pieces of range(length), which is `elements` work."""
    began = time.perf_counter()
    most = 1 if _count == 1 else _SHARES_PER_THREAD * _count
    pieces = max(1, min(most, length, elements // _SMALLEST_SHARE))
    cuts = [length * i // pieces for i in range(pieces + 1)]
    results = each(lambda i: loop(cuts[i], cuts[i + 1], *arguments), range(pieces))
    seconds[loop.__name__] += time.perf_counter() - began
    return results


def blockwise(formula: Callable[..., T], *arrays: Array) -> list[T]:
    """Call a NumPy formula on matching blocks of arrays that agree in their last three axes."""
    began = time.perf_counter()
    n0, n1, n2 = arrays[0].shape[-3:]
    rows = max(1, _NUMPY_BLOCK // max(n2, 1))
    planes = max(1, rows // max(n1, 1))
    blocks = [
        (..., slice(i, i + planes), slice(j, j + rows), slice(None))
        for i in range(0, n0, planes)
        for j in range(0, n1, rows)
    ]
    results = each(lambda block: formula(*(array[block] for array in arrays)), blocks)
    seconds["blockwise"] += time.perf_counter() - began
    return results


def copy(source: Array, out: Array) -> Array:
    blockwise(lambda a, b: b.__setitem__(..., a), source, out)
    return out
