"""A lock between processes and hosts that dies with its owner, on any file system.

Each contender makes a file of its own, and has the lock if no other file's owner is alive. So no
lock is ever broken, and a file that a killed job has left stops nobody.
"""

import contextlib
import functools
import hashlib
import os
import random
import secrets
import socket
import sys
import threading
import time
from pathlib import Path
from typing import BinaryIO

_HEARTBEAT, SILENCE = 1.0, 15.0  # Seconds.
_LONGEST_PAUSE = 0.05
_ENDING, _UNKNOWN = ".lock", "0"

_held = set["Lock"]()
_pauses = random.Random()


def _digest(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:12]


@functools.cache
def _place() -> str:
    """Processes with the same place mean the same by a process's number."""
    facts = [socket.gethostname()]
    with contextlib.suppress(OSError):
        facts.append(Path("/proc/sys/kernel/random/boot_id").read_text())
    with contextlib.suppress(OSError):
        facts.append(os.readlink("/proc/self/ns/pid"))
    return _digest(repr(facts))


def _started(pid: int) -> str | None:
    """Return when a process began, which tells it from a later one of its number; None if gone."""
    if sys.platform == "win32":
        return _UNKNOWN
    try:
        os.kill(pid, 0)
        state, *fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
    except ProcessLookupError:
        return None
    except OSError:
        return _UNKNOWN
    return None if state in (b"Z", b"X") else fields[18].decode()


def _flocked_by_another(file: BinaryIO, exclusive: bool) -> bool:
    """Try to take the system's own lock, where there is one."""
    try:
        import fcntl

        fcntl.flock(file, (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH) | fcntl.LOCK_NB)
    except (ImportError, OSError) as error:
        return isinstance(error, BlockingIOError)
    return False


def _is_alive(claim: Path) -> bool:
    """Ask the file system, then the process table, and else listen for the owner's heartbeat."""
    place, pid, began, _ = claim.stem.split("-")[-4:]
    first, deadline = None, time.monotonic() + SILENCE
    while time.monotonic() < deadline:
        try:
            with open(claim, "rb") as file:  # Opening it makes NFS ask the server.
                if _flocked_by_another(file, exclusive=False):
                    return True
                beat = os.fstat(file.fileno()).st_mtime_ns
        except FileNotFoundError:
            return False
        except PermissionError:
            beat = claim.stat().st_mtime_ns
        if place == _place():
            found = _started(int(pid))
            if found is None or _UNKNOWN not in (found, began):
                return found == began
        if (first := first or beat) != beat:
            return True
        time.sleep(_LONGEST_PAUSE)
    return False


class Lock:
    """Of one name in a folder. Its files begin with `prefix`."""

    def __init__(self, folder: Path, name: str, prefix: str = "") -> None:
        self._folder, self._stem = folder.absolute(), f"{prefix}{_digest(name)}-"
        self._path = self._new_path()
        self._file: BinaryIO | None = None
        self._released, self._dead = threading.Event(), set[str]()

    def _new_path(self) -> Path:
        """No name is used twice, since others hold one that was once gone for dead."""
        owner = f"{_place()}-{os.getpid()}-{_started(os.getpid())}-{secrets.token_hex(4)}"
        return self._folder / f"{self._stem}{owner}{_ENDING}"

    def _is_contested(self) -> bool:
        for name in set(os.listdir(self._folder)) - {self._path.name} - self._dead:
            if name.startswith(self._stem) and name.endswith(_ENDING):
                if _is_alive(self._folder / name):
                    return True
                self._dead.add(name)
                with contextlib.suppress(OSError):
                    (self._folder / name).unlink()
        return False

    def take(self, patience: float) -> bool:
        """Try for so many seconds. Two that come at once both step back, for a random while."""
        deadline = time.monotonic() + patience
        while True:
            if not self._is_contested():
                self._claim()
                if not self._is_contested():
                    return True
                self.release()
            if time.monotonic() > deadline:
                return False
            time.sleep(_pauses.uniform(0, _LONGEST_PAUSE))

    def _claim(self) -> None:
        self._path = self._new_path()
        self._file, self._released = open(self._path, "wb"), threading.Event()  # noqa: SIM115
        _held.add(self)
        _flocked_by_another(self._file, exclusive=True)
        threading.Thread(target=self._beat, args=(self._released,), daemon=True).start()

    def _beat(self, released: threading.Event) -> None:
        while not released.wait(_HEARTBEAT):
            with contextlib.suppress(OSError):
                os.utime(self._path)

    @property
    def lost(self) -> bool:
        """Whether another host has taken this process for dead, as it may a suspended one."""
        return self._file is not None and not self._path.exists()

    def _close(self) -> None:
        file, self._file = self._file, None
        _held.discard(self)
        if file is not None:
            file.close()

    def release(self) -> None:
        self._released.set()
        self._close()
        with contextlib.suppress(OSError):
            self._path.unlink()


def release_all() -> None:
    for lock in list(_held):
        lock.release()


def _disown() -> None:
    """A forked child would keep the system's lock after its parent has died."""
    for lock in list(_held):
        lock._close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown)
