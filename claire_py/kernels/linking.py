"""Spares Numba the optimisation and the machine code of parts that are only ever inlined."""

import contextlib
from collections.abc import Iterator
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target


class _Library(JITCodeLibrary):
    _is_part = False

    def add_ir_module(self, ir_module: Any) -> None:
        """Python calls a whole through a wrapper, which comes in the last module."""
        names = [one.name for one in ir_module.functions if not one.is_declaration]
        self._is_part = bool(names) and names[0].startswith("_ZN9claire_py")
        super().add_ir_module(ir_module)

    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = str(self.codegen.target_data)

    def _optimize_final_module(self) -> None:
        if not self._is_part:
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        if self._is_part:
            self._finalized = True
        else:
            super()._finalize_final_module()

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0 if self._is_part else super().get_pointer_to_function(name)

    @property
    def codegen(self) -> Any:
        return _WithoutEnvironments(self._codegen) if self._is_part else self._codegen


class _WithoutEnvironments:
    """A part has no memory of its own in which to note its Python objects, nor any use for them."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, *_: object) -> None:
        pass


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
