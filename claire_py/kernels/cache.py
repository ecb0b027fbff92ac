"""Keeps compiled kernels, in one file for each signature.

Numba's own cache needs a folder that it can write to, and is void once the package is installed
elsewhere or anew. Its index is also unsafe without a lock.
"""

import contextlib
import hashlib
import os
import pickle
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from numba.core import caching, serialize
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys

from claire_py.locks import Lock

_PATIENCE = 30.0  # Seconds, after which compiling it again is quicker than waiting.


class KernelCache(caching.NullCache):
    def __init__(self, folder: Path, name: str) -> None:
        self._folder, self._name = folder, name

    def _path(self, signature: Any) -> Path:
        key = hashlib.sha256(repr(signature).encode()).hexdigest()[:16]
        return self._folder / f"{self._name}.{key}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            parts = pickle.loads(self._path(signature).read_bytes())
        except Exception:  # It is absent, or a crash has damaged it.
            return None
        # Numba would first import its whole compiler, and much of SciPy, in half a second.
        rtsys.initialize(context)
        return CompileResult._rebuild(context, *parts)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # Addresses hold for one process only.
            return
        path = self._path(signature)
        new = path.with_suffix(f".{secrets.token_hex(8)}")
        try:
            with open(new, "wb") as file:
                file.write(serialize.dumps(compiled._reduce()))
            os.replace(new, path)
        except OSError:  # The folder is full or read-only, and the kernel runs all the same.
            with contextlib.suppress(OSError):
                new.unlink()

    @contextlib.contextmanager
    def in_turn(self, signature: Any) -> Iterator[None]:
        """One process compiles; those that started with it wait, and then load its code."""
        with contextlib.ExitStack() as stack:
            if not os.path.exists(path := self._path(signature)):
                stack.callback((lock := Lock(self._folder, path.name)).release)
                with contextlib.suppress(OSError):
                    lock.take(_PATIENCE)
            yield
