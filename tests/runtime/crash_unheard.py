"""A fault on one rank, while the launcher that started it gets no time to run."""

import os
import signal
import threading

from claire_py.cli.exits import run_program
from claire_py.runtime.launch import join


def work():
    if join().rank == 0:
        threading.Event().wait()
    launcher = os.getppid()
    threading.Timer(0.5, os.kill, (launcher, signal.SIGCONT)).start()
    os.kill(launcher, signal.SIGSTOP)
    raise ZeroDivisionError("planted")


run_program("claire-py", work)
