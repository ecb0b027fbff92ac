"""Threads that wait to help with lists of tasks.

A registration hands over thousands of lists that last a millisecond. Futures would cost a quarter
of that, so a list here is one object on a queue, and one lock.
"""

import itertools
import threading
from collections.abc import Callable, Sequence
from queue import SimpleQueue
from typing import Generic, TypeVar, cast

from claire_py.kernels.denormals import flushed

Item = TypeVar("Item")
T = TypeVar("T")


class _TaskList(Generic[Item, T]):
    def __init__(self, task: Callable[[Item], T], items: Sequence[Item]) -> None:
        self.task = task
        self.items, self.length = items, len(items)
        self.results: list[T | None] = [None] * self.length
        self.failures: dict[int, BaseException] = {}
        self._taken, self._done = itertools.count(), itertools.count(1)
        self.unfinished = threading.Lock()
        self.unfinished.acquire()

    def work(self) -> None:
        while (i := next(self._taken)) < self.length:
            try:
                if not self.failures or i < min(self.failures):
                    self.results[i] = self.task(self.items[i])
            except BaseException as error:
                self.failures[i] = error
            if next(self._done) == self.length:
                self.unfinished.release()


class ThreadPool:
    """The calling thread works too, so a task may itself call `each`."""

    def __init__(self, helpers: int) -> None:
        self._helpers, self._jobs = helpers, SimpleQueue[_TaskList | None]()
        for _ in range(helpers):
            threading.Thread(target=self._serve, name="claire-py", daemon=True).start()

    def _serve(self) -> None:
        with flushed():
            while job := self._jobs.get():
                job.work()

    def dismiss(self) -> None:
        helpers, self._helpers = self._helpers, 0
        for _ in range(helpers):
            self._jobs.put(None)

    def each(self, task: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
        with flushed():
            if not self._helpers or len(items) < 2:
                return [task(item) for item in items]
            job = _TaskList(task, items)
            for _ in range(min(self._helpers, len(items) - 1)):
                self._jobs.put(job)
            job.work()
        job.unfinished.acquire()
        results, failures = job.results, job.failures
        # The helpers hold their last job, which must not keep large arrays alive.
        del job.task, job.items, job.results, job.failures
        if failures:
            raise failures[min(failures)]  # The one that a single thread would have met.
        return cast(list[T], results)
