"""A lock has one owner, and never outlives it."""

import errno
import os
import subprocess
import sys
import threading
import time

import pytest

from claire_py import locks
from claire_py.locks import Lock
from tests.support import ROOT

OWNER = """
import errno, fcntl, pathlib, sys
from claire_py import locks
def unsupported(*_):
    raise OSError(errno.ENOLCK, "no locks")
if sys.argv[2] != "flock":
    fcntl.flock = unsupported
if sys.argv[2] == "another host":
    locks._place, locks._HEARTBEAT = lambda: "elsewhere", 0.02
print(locks.Lock(pathlib.Path(sys.argv[1]), "name").take(0), flush=True)
sys.stdin.read()
"""


@pytest.fixture
def without_flock(monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "no locks")

    return lambda: monkeypatch.setattr("fcntl.flock", unsupported)


@pytest.mark.parametrize("means", ["flock", "this host", "another host"])
def test_a_lock_ends_with_its_killed_owner(means, tmp_path, monkeypatch, without_flock):
    monkeypatch.setattr(locks, "SILENCE", 1.0)
    if means != "flock":
        without_flock()
    pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
    with subprocess.Popen(
        [sys.executable, "-c", OWNER, tmp_path, means], cwd=ROOT, **pipes
    ) as owner:
        assert owner.stdout.readline().strip() == b"True"
        assert not Lock(tmp_path, "name").take(0)
        owner.kill()
    lock = Lock(tmp_path, "name")
    assert lock.take(0)
    lock.release()
    assert not list(tmp_path.iterdir())


def test_of_many_that_come_at_once_one_at_a_time_has_it(tmp_path, without_flock):
    without_flock()
    inside, counts, start = [], [], threading.Barrier(6)

    def contend():
        start.wait()
        if (lock := Lock(tmp_path, "name")).take(60):
            inside.append(lock)
            time.sleep(0.01)
            counts.append(len(inside))
            inside.remove(lock)
            lock.release()

    for thread in (threads := [threading.Thread(target=contend) for _ in range(6)]):
        thread.start()
    for thread in threads:
        thread.join()
    assert counts == [1] * 6


def test_one_that_stepped_back_is_not_taken_for_dead_when_it_returns(tmp_path, monkeypatch):
    returning, watching = Lock(tmp_path, "name"), Lock(tmp_path, "name")
    assert returning.take(0)
    listed = os.listdir(tmp_path)
    returning.release()
    with monkeypatch.context() as stale:
        stale.setattr(os, "listdir", lambda _: listed)
        assert watching.take(0)
    watching.release()
    assert returning.take(0)
    assert not watching.take(0)
    returning.release()
