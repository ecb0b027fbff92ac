"""SIGTERM ends any command within seconds. SIGUSR1 lets it end its step first."""

import os
import signal
import socket
import sys
import threading
import time

from claire_py.cli import offered
from claire_py.runtime.launchers import launched_rank
from claire_py.runtime.stopping import stop_requested

# Seconds. Open MPI kills its ranks one second after it has passed SIGTERM on.
_TO_END_IN_ORDER, _FOR_THE_FIRST_RANK = 0.5, 3.0
_SHOW_CURSOR = b"\x1b[?25h"

last_word = threading.Lock()
"""Whoever takes it says why the command ends."""


def heed_signals(program: str) -> None:
    """A thread watches, since a handler would not run while a kernel or MPI holds the main one."""
    heard, told = socket.socketpair()
    told.setblocking(False)
    signal.set_wakeup_fd(told.detach())
    signal.signal(signal.SIGTERM, lambda *_: stop_requested.set())
    if sys.platform != "win32":
        signal.signal(signal.SIGUSR1, lambda *_: stop_requested.set())
    threading.Thread(target=_watch, args=(heard, program), daemon=True).start()


def _watch(heard: socket.socket, program: str) -> None:
    while signal.SIGTERM not in heard.recv(64):
        pass
    # A launcher kills all ranks when one has ended, and the first may still have to tidy up.
    time.sleep(_TO_END_IN_ORDER + _FOR_THE_FIRST_RANK * (launched_rank() > 0))
    try:
        if abandon := getattr(sys.modules.get("claire_py.io.staging"), "abandon", None):
            abandon()
        if sys.__stdout__ and sys.__stdout__.isatty() and "rich.live" in sys.modules:
            os.write(1, _SHOW_CURSOR)
        if last_word.acquire(blocking=False):
            os.write(2, f"{program}: error: stopped by a signal; {offered.again()}\n".encode())
    finally:
        os._exit(1)
