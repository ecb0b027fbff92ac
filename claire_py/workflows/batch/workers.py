"""Processes that each take one pair at a time.

Small pairs spend much of their time in Python, which threads could not share. And a pair that
ends its process, as one may that runs out of memory, then ends no other.
"""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Generator, Sequence

from claire_py.errors import StoppedError
from claire_py.io import staging
from claire_py.runtime import children
from claire_py.runtime.stopping import stop_if_asked, stop_requested
from claire_py.workflows.batch.pairs import Lane, PairOutcome, PairRunner, failure
from claire_py.workflows.batch.table import PairJob

_LOOK = 0.1  # Seconds between looks at whether a signal has come.
_START = f"""import gc, signal
signal.signal(signal.SIGINT, signal.SIG_IGN)
gc.set_threshold(100_000, 50, 50)
from {__name__} import serve
serve()"""


def serve() -> None:
    """Take a lane and then its jobs from standard input; None asks for a stop."""
    answers, jobs = os.fdopen(os.dup(1), "wb"), queue.SimpleQueue[PairJob]()
    os.dup2(2, 1)  # What a library prints must not pass for an answer.
    for name in ("SIGTERM", "SIGUSR1"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda *_: stop_requested.set())
    runner = PairRunner(pickle.load(sys.stdin.buffer))

    def listen() -> None:
        try:
            while True:
                job = pickle.load(sys.stdin.buffer)
                stop_requested.set() if job is None else jobs.put(job)
        finally:  # The batch has ended, or has been killed.
            staging.abandon()
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        try:
            outcome: PairOutcome | None = runner(jobs.get())
        except StoppedError:
            outcome = None
        pickle.dump(outcome, answers)
        answers.flush()


class _Worker:
    """Its process starts with its first job, and again after one that has ended it."""

    def __init__(self, lane: Lane) -> None:
        self._lane, self._lock, self.closed = lane, threading.Lock(), False
        self._process: subprocess.Popen[bytes] | None = None

    def send(self, message: PairJob | Lane | None) -> None:
        with self._lock, contextlib.suppress(OSError, ValueError):
            if self._process and self._process.stdin:
                pickle.dump(message, self._process.stdin)
                self._process.stdin.flush()

    def __call__(self, job: PairJob) -> PairOutcome | None:
        """Return None if it has been stopped."""
        if fresh := self._process is None:
            with self._lock:
                if self.closed:
                    return None
                self._process = children.start(_START, subprocess.PIPE)
        for message in [self._lane] * fresh + [job]:
            self.send(message)
        process = self._process
        assert process and process.stdout
        try:
            return pickle.load(process.stdout)
        except (EOFError, pickle.UnpicklingError):
            status = self._ended(process)
            self._process = None
        cause = f"by signal {-status}" if status < 0 else f"with status {status}"
        reason = f"its process was ended {cause}; if memory ran out, use fewer --threads"
        return None if self.closed else failure(job, reason, 1)

    def _ended(self, process: subprocess.Popen[bytes]) -> int:
        with self._lock, contextlib.suppress(OSError):
            assert process.stdin
            process.stdin.close()
        return process.wait()

    def close(self) -> None:
        with self._lock:
            self.closed, process = True, self._process
        if process is not None:
            self._ended(process)


def side_by_side(
    jobs: Sequence[PairJob], lanes: Sequence[Lane]
) -> Generator[tuple[PairJob, PairOutcome], None, None]:
    """Yield the outcomes as they come. A free worker takes the next job."""
    waiting, workers = deque(jobs), list(map(_Worker, lanes))
    ended = queue.SimpleQueue[tuple[PairJob, PairOutcome] | Exception | None]()

    def feed(worker: _Worker) -> None:
        try:
            while not stop_requested.is_set():
                if (outcome := worker(job := waiting.popleft())) is not None:
                    ended.put((job, outcome))
                elif not worker.closed:  # The signal has come to that process alone.
                    stop_requested.set()
        except IndexError:
            pass
        except Exception as error:
            ended.put(error)
        ended.put(None)

    feeders = [threading.Thread(target=feed, args=(worker,), daemon=True) for worker in workers]
    with contextlib.ExitStack() as closing:
        for worker, feeder in zip(workers, feeders, strict=True):
            feeder.start()
            closing.callback(feeder.join)
            closing.callback(worker.close)
        closing.callback(waiting.clear)
        busy, asked = len(workers), False
        while busy:
            if stop_requested.is_set() and not asked:
                asked = True
                for worker in workers:
                    worker.send(None)
            with contextlib.suppress(queue.Empty):
                if isinstance(news := ended.get(timeout=_LOOK), Exception):
                    raise news
                busy -= news is None
                yield from [news] if news else []
    stop_if_asked()
