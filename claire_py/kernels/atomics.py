"""Words of memory, at plain addresses, through which threads agree without a lock."""

import ctypes
import os
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_WORD = ir.IntType(64)


def _at(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, _WORD.as_pointer())


@intrinsic
def read(typing: Any, address: Any) -> Any:
    """All that the word's writer had written before it is seen too."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(_at(builder, values[0]), "acquire", 8)

    return types.int64(types.int64), build


@intrinsic
def write(typing: Any, address: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store_atomic(values[1], _at(builder, values[0]), "release", 8)

    return types.void(types.int64, types.int64), build


@intrinsic
def add(typing: Any, address: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.atomic_rmw("add", _at(builder, values[0]), values[1], "acq_rel")

    return types.void(types.int64, types.int64), build


@intrinsic
def swap(typing: Any, address: Any, old: Any, new: Any) -> Any:
    """Write `new` if the word is still `old`, and tell whether it was."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        outcome = builder.cmpxchg(_at(builder, values[0]), *values[1:], "acq_rel", "acquire")
        return builder.extract_value(outcome, 1)

    return types.boolean(*[types.int64] * 3), build


@intrinsic
def call(typing: Any, function: Any) -> Any:
    """Call a C function that has no parameters."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kind = ir.FunctionType(ir.IntType(32), [])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), [])

    return types.void(types.int64), build


def giving_way() -> int:
    """Return the address of the system's function that lets another thread have this core."""
    library, name = ("kernel32", "SwitchToThread") if os.name == "nt" else (None, "sched_yield")
    return ctypes.cast(getattr(ctypes.CDLL(library), name), ctypes.c_void_p).value or 0
