"""Processes that take small tasks in the place of threads.

Fitting a small image is mostly Python, of which threads would run one at a time.
"""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from typing import TypeVar, cast

from claire_py.kernels import threads
from claire_py.runtime import children
from claire_py.runtime.allowance import peak_memory
from claire_py.runtime.heap import keep_freed_memory

Item = TypeVar("Item")
T = TypeVar("T")

BYTES_OF_ONE = 200 << 20
_WORTH_STARTING = 1.0  # Seconds of such tasks. A deputy takes about as long to be ready.
_SIGNALS = ("SIGINT", "SIGTERM", "SIGUSR1")


def serve() -> None:
    """Answer each item with the last task. It ends with its input, and heeds no signal."""
    for number in (getattr(signal, name) for name in _SIGNALS if hasattr(signal, name)):
        signal.signal(number, signal.SIG_IGN)
    answers, asked = os.fdopen(os.dup(1), "wb"), queue.SimpleQueue[tuple[bytes | None, object]]()
    os.dup2(2, 1)  # What a library prints must not pass for an answer.
    threads.set_count(1)
    keep_freed_memory(True)

    def listen() -> None:
        try:
            while True:
                asked.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    found, task = None, cast(Callable[[object], object], None)
    while True:
        pickle.dump((found, peak_memory()), answers, pickle.HIGHEST_PROTOCOL)
        answers.flush()
        packed, item = asked.get()
        task = task if packed is None else pickle.loads(packed)
        found = task(item)


class _Deputy:
    def __init__(self, module: str) -> None:
        code = f"import {module}; from {__name__} import serve; serve()"
        self._process = children.start(code, subprocess.PIPE, subprocess.DEVNULL)
        self._task, self.ready, self.peak = b"", False, 0
        self._greeting = threading.Thread(target=self._greeted, daemon=True)
        self._greeting.start()

    def _answer(self) -> object:
        assert self._process.stdout
        found, self.peak = pickle.load(self._process.stdout)
        return found

    def _greeted(self) -> None:
        with contextlib.suppress(EOFError, pickle.UnpicklingError):
            self._answer()
            self.ready = True

    def __call__(self, task: bytes, item: object) -> object:
        assert self._process.stdin
        message, self._task = (None if task is self._task else task, item), task
        pickle.dump(message, self._process.stdin, pickle.HIGHEST_PROTOCOL)
        self._process.stdin.flush()
        return self._answer()

    def dismiss(self) -> None:
        self._process.kill()
        self._greeting.join()
        with contextlib.suppress(OSError), self._process:
            pass


class Deputies:
    """One for each thread but the first, once there has been enough work to repay them.

    module: what they import before they are ready. most: how many there is room for.
    """

    def __init__(self, module: str, most: int) -> None:
        self._module, self._most = module, most if children.can_start() else 0
        self._started, self._began = dict[int, _Deputy](), 0.0

    @property
    def peak(self) -> int:
        """The bytes that all of them have held."""
        return sum(one.peak for one in self._started.values())

    def lanes_for(self, task: Callable[[Item], T]) -> Callable[[int, Item], T]:
        """Return what does a task in a numbered lane. It and its items must bear pickling."""
        packed = pickle.dumps(task, pickle.HIGHEST_PROTOCOL) if self._most else b""
        self._began = self._began or time.perf_counter()

        def run(lane: int, item: Item) -> T:
            due = time.perf_counter() > self._began + _WORTH_STARTING
            if due and 0 < lane <= self._most and lane not in self._started:
                with contextlib.suppress(OSError):
                    self._started[lane] = _Deputy(self._module)
            if (deputy := self._started.get(lane)) and deputy.ready:
                try:
                    return cast(T, deputy(packed, item))
                except (EOFError, OSError, pickle.UnpicklingError):
                    deputy.ready = (
                        False  # If the task has ended it, it fails here too, and says why.
                    )
            return task(item)

        return run

    def dismiss(self) -> None:
        for deputy in self._started.values():
            deputy.dismiss()
