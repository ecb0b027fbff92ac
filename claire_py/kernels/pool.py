"""Threads that help with the orders on a board, and with lists of Python tasks.

They wait in machine code, where an order reaches them within a microsecond. After some
milliseconds without one they sleep.
"""

import contextlib
import itertools
import threading
from collections import deque
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar, cast

import numpy as np

from claire_py.geometry import Array
from claire_py.kernels.board import assist, carry_out, new_board
from claire_py.kernels.denormals import flushed

Item = TypeVar("Item")
T = TypeVar("T")

_NAP = 0.002  # Seconds, between looks at the board while waiting for tasks to end.


class _Seat(threading.local):
    """number: 0 for all threads but the helpers. tasks: the list of which it is doing one."""

    number = 0
    tasks: "_TaskList | None" = None


_seat = _Seat()


class _TaskList(Generic[Item, T]):
    """summons: calls the thread that waits for it. inner: lists that its tasks have begun."""

    def __init__(self, task: Callable[[Item], T], items: Sequence[Item]) -> None:
        self.task = task
        self.items, self.length = items, len(items)
        self.results: list[T | None] = [None] * self.length
        self.failures: dict[int, BaseException] = {}
        self._taken, self._done = itertools.count(), itertools.count(1)
        self.summons, self.inner = np.zeros(1, np.int64), deque[_TaskList]()
        self.unfinished = threading.Lock()
        self.unfinished.acquire()

    def work(self) -> None:
        outer, _seat.tasks = _seat.tasks, self
        while (i := next(self._taken)) < self.length:
            try:
                if not self.failures or i < min(self.failures):
                    self.results[i] = self.task(self.items[i])
            except BaseException as error:
                self.failures[i] = error
            if next(self._done) == self.length:
                self.unfinished.release()
                self.summons[0] = 1
        _seat.tasks = outer


class ThreadPool:
    """The calling thread works too, so a task may itself call `each`."""

    def __init__(self, helpers: int) -> None:
        self._helpers, self._first_seat = helpers, threading.Lock()
        self._board = new_board(helpers + 1)
        self._address = self._board.ctypes.data
        self._lists = deque[_TaskList | None]()
        self._idle, self._asleep = deque[Array](), deque["threading.Lock"]()
        for seat in range(1, helpers + 1):
            threading.Thread(target=self._serve, args=[seat], name="claire-py", daemon=True).start()

    def _serve(self, seat: int) -> None:
        _seat.number, summons, bell = seat, np.zeros(1, np.int64), threading.Lock()
        bell.acquire()
        wanted = False  # At first it sleeps, as its loop may have yet to be compiled.
        while self._do_tasks():
            summons[0] = 0
            self._idle.append(summons)
            if self._lists:  # One came just now, while this thread did not count as idle.
                self._summon(1)
            while not summons[0]:
                if not (wanted and assist(self._address, seat, summons, True)):
                    self._asleep.append(bell)
                    if summons[0]:
                        self._wake()
                    wanted = bell.acquire()

    def _do_tasks(self) -> bool:
        """Return False if this thread is dismissed."""
        with contextlib.suppress(IndexError):
            while tasks := self._lists.popleft():
                with flushed():
                    tasks.work()
            return False
        return True

    def _wake(self) -> None:
        with contextlib.suppress(IndexError):
            while True:
                self._asleep.pop().release()

    def _summon(self, count: int) -> None:
        with contextlib.suppress(IndexError):
            for _ in range(count):
                self._idle.pop()[0] = 1
        self._wake()

    def dismiss(self) -> None:
        helpers, self._helpers = self._helpers, 0
        self._lists.extend([None] * helpers)
        self._summon(helpers)

    def carry_out(self, orders: int, count: int, alone: bool) -> None:
        """orders: the address of the first."""
        if self._asleep and not alone:
            self._wake()
        carry_out(self._address, _seat.number, orders, count, alone)

    def each(self, task: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
        with flushed():
            if not self._helpers or len(items) < 2:
                return [task(item) for item in items]
            tasks, helpers = _TaskList(task, items), min(self._helpers, len(items) - 1)
            self._lists.extend([tasks] * helpers)
            self._summon(helpers)
            if outer := _seat.tasks:
                outer.inner.append(tasks)
                outer.summons[0] = 1
            tasks.work()
            self._assist_until_ended(tasks)
        results, failures = tasks.results, tasks.failures
        # It may still wait for a helper, and must not keep large arrays alive.
        del tasks.task, tasks.items, tasks.results, tasks.failures
        if failures:
            raise failures[min(failures)]  # The one that a single thread would have met.
        return cast(list[T], results)

    def _assist_until_ended(self, tasks: _TaskList) -> None:
        seat, nap = _seat.number, 0.0
        if not (seat or self._first_seat.acquire(blocking=False)):  # Another caller is using it.
            tasks.unfinished.acquire()
            return
        try:
            while not tasks.unfinished.acquire(timeout=nap):
                tasks.summons[0] = 0
                while tasks.inner:
                    tasks.inner.popleft().work()
                ended = not tasks.unfinished.locked()
                nap = 0 if ended or assist(self._address, seat, tasks.summons, False) else _NAP
        finally:
            if not seat:
                self._first_seat.release()
