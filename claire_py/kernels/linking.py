"""Spares Numba a pass over each function by itself, since all are optimised again together."""

import contextlib
from collections.abc import Iterator
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target


class _Library(JITCodeLibrary):
    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = str(self.codegen.target_data)


@contextlib.contextmanager
def sparingly() -> Iterator[None]:
    """For compiling a kernel. A Numba that is built otherwise is left to do as it likes."""
    codegen = cpu_target.target_context.codegen()
    with global_compiler_lock:
        if usual := getattr(codegen, "_library_class", None) is JITCodeLibrary:
            codegen._library_class = _Library
        try:
            yield
        finally:
            if usual:
                del codegen._library_class
