"""The command, with a function that waits for ever where no Python signal handler can run."""

import os
import signal
import sys
import threading
from unittest import mock

from claire_py.cli.main import main


def stuck(*_, **__):
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    os.write(1, f"stuck {os.getpid()}\n".encode())
    threading.Event().wait()


mock.patch(f"claire_py.{sys.argv.pop(1)}", stuck).start()
main()
