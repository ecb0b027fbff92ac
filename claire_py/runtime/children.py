"""Starts other processes of this Python, with this copy of the package."""

import subprocess
import sys
from pathlib import Path

from claire_py.runtime.launchers import environment_of_one

_FIND_PACKAGE = "import sys; sys.path.insert(0, sys.argv.pop(1))\n"


def can_start() -> bool:
    """A frozen or an embedding program has no Python to start."""
    return Path(sys.executable or "").name.lower().startswith("python")


def start(code: str, streams: int, stderr: int | None = None) -> subprocess.Popen[bytes]:
    """streams: its standard input and output, as `subprocess` names them."""
    words = [sys.executable, "-P", "-c", _FIND_PACKAGE + code, str(Path(__file__).parents[2])]
    settings = environment_of_one() | {"OPENBLAS_NUM_THREADS": "1"}
    return subprocess.Popen(words, stdin=streams, stdout=streams, stderr=stderr, env=settings)
