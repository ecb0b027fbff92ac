"""Runs claire-py's command line under a probe, and prints each rank's figures as JSON.

Usage: probes.py threads|ranks WORDS. `sharing.py` calls this.
"""

import contextlib
import ctypes
import functools
import json
import os
import sys
import time

MANY = 16


def working_clock():
    """Return a clock of this process's CPU time, which stands still while it waits for others."""
    from claire_py.runtime.world import World

    lost, depth = 0.0, 0

    def waiting(method):
        @functools.wraps(method)
        def waited(*arguments):
            nonlocal lost, depth
            began, depth = time.process_time(), depth + 1
            try:
                return method(*arguments)
            finally:
                depth -= 1
                lost += (time.process_time() - began) * (not depth)

        return waited

    for name in ("__init__", "wait", "advance", "announce", "first"):
        setattr(World, name, waiting(getattr(World, name)))
    return lambda: time.process_time() - lost


def _shareable(seconds, parts):
    """Return how much work for all of MANY threads would save as much as these parts do."""
    return seconds * (1 - 1 / min(max(parts, 1), MANY)) / (1 - 1 / MANY)


def threads_probe(figures):
    """Cut the work for the threads asked for, but do it all on one, and time each piece."""
    from claire_py.kernels import orders, pool, threads

    figures.update(kernels=0.0, tasks=0.0, pieces=0)
    carry_out, each, inside = pool.ThreadPool.carry_out, pool.ThreadPool.each, [0.0]

    def timed_orders(self, address, count, alone):
        rows = (ctypes.c_int64 * (count * orders.WORDS)).from_address(address)
        parts = rows[orders.PIECES :: orders.WORDS]
        figures["pieces"] += max(parts) > 1 and not alone
        for number, pieces in enumerate(parts):
            began = time.perf_counter()
            carry_out(self, address + 8 * orders.WORDS * number, 1, True)
            shared = _shareable(time.perf_counter() - began, pieces)
            figures["kernels"] += shared
            inside[0] += shared

    def timed_tasks(self, task, items):
        """A list is as quick as its longest task, less what that shares itself."""
        rests = []

        def timed_task(item):
            began, before = time.perf_counter(), inside[0]
            result = task(item)
            rests.append(time.perf_counter() - began - (inside[0] - before))
            return result

        results = each(self, timed_task, items)
        if len(items) > 1:
            shared = _shareable(sum(rests), sum(rests) / max(rests))
            figures["tasks"] += shared
            figures["pieces"] += 1
            inside[0] += shared
        return results

    pool.ThreadPool.carry_out, pool.ThreadPool.each = timed_orders, timed_tasks
    threads.ThreadPool = lambda _: pool.ThreadPool(0)
    return lambda: [figures]


def ranks_probe(figures):
    from claire_py.runtime import launch

    world, clock = launch.join(None), working_clock()
    began = clock()

    def found():
        figures.update(working=clock() - began, bytes=world.traffic.bytes)
        return world.collected([figures], world.size)

    return found


def main(probe, *words):
    began = time.perf_counter()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from claire_py.cli import main as program
    from claire_py.runtime.launchers import launched_rank

    sys.modules["pydicom"] = None  # The command line keeps nibabel from importing it too.
    import claire_py.workflows.register  # noqa: F401

    found = {"threads": threads_probe, "ranks": ranks_probe}[probe](
        {"imports": time.perf_counter() - began}
    )
    sys.argv[1:] = words
    with contextlib.redirect_stdout(sys.stderr):
        program.main()
    figures = found()
    if not launched_rank():
        print(json.dumps(figures))


if __name__ == "__main__":
    main(*sys.argv[1:])
