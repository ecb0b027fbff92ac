"""An order: a loop and its arguments, written down so that any thread can run it without Python.

It is a row of WORDS integers. The loop's machine code is called through ENTRY, on a piece of the
LENGTH items from FIRST on.
"""

from collections.abc import Callable
from typing import Annotated, Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from claire_py.geometry import Array

ENTRY, FIRST, LENGTH, PIECES, ARGUMENTS = range(5)
WORDS = 192
CACHE_LINE = 64

Workspace = Annotated[Array, "thread"]
"""A parameter of which each thread gets its own copy, from `workspace.buffers`."""

Sums = Annotated[Array, "piece"]
"""A parameter of which each piece gets its own copy, from `workspace.partial_sums`."""

_WORD = ir.IntType(64)
# The order's arguments, the start and the stop of a piece, the thread's number, and the piece's.
_ENTRY = ir.FunctionType(ir.VoidType(), [_WORD] * 5)


def _copy_at(context: Any, builder: Any, kind: Any, first: Any, number: Any) -> Any:
    """The copies of an array lie one behind another, each on cache lines of its own."""
    array = context.make_array(kind)(context, builder, first)
    size = builder.add(builder.mul(array.nitems, array.itemsize), _WORD(CACHE_LINE - 1))
    offset = builder.mul(number, builder.and_(size, _WORD(-CACHE_LINE)))
    array.data = cgutils.pointer_add(builder, array.data, offset)
    return array._getvalue()


def writer_of(loop: Callable[..., None], kinds: list[object]) -> Any:
    """Return what writes an order for `loop`, whose arguments have these annotations."""

    @intrinsic
    def write(typing: Any, order: Any, arguments: Any) -> Any:
        callee = typing.resolve_value_type(loop)
        call = callee.get_call_type(typing, (types.intp, types.intp, *arguments), {})

        def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
            packed = values[1].type
            assert context.get_abi_sizeof(packed) <= 8 * (WORDS - ARGUMENTS)
            entry = ir.Function(builder.module, _ENTRY, f"{builder.function.name}.entry")
            entry.linkage, inner = "internal", ir.IRBuilder(entry.append_basic_block())
            address, start, stop, thread, piece = entry.args
            given = inner.load(inner.inttoptr(address, packed.as_pointer()), align=8)
            given = cgutils.unpack_tuple(inner, given, len(arguments))
            for i, kind in enumerate(kinds):
                if kind is Workspace or kind is Sums:
                    number = piece if kind is Sums else thread
                    given[i] = _copy_at(context, inner, arguments[i], given[i], number)
            _call(context, inner, callee, call, [start, stop, *given])
            inner.ret_void()
            words = context.make_array(order)(context, builder, values[0]).data
            builder.store(builder.ptrtoint(entry, _WORD), builder.gep(words, [_WORD(ENTRY)]))
            place = builder.bitcast(builder.gep(words, [_WORD(ARGUMENTS)]), packed.as_pointer())
            builder.store(values[1], place, align=8)

        return types.void(order, arguments), build

    return write


def _call(context: Any, builder: Any, callee: Any, call: Any, values: list[Any]) -> None:
    """Numba's calls pass errors on to the caller, so there must be one of its kind between."""
    kind = context.call_conv.get_function_type(types.none, call.args)
    between = ir.Function(builder.module, kind, f"{builder.function.name}.call")
    between.linkage, inner = "internal", ir.IRBuilder(between.append_basic_block())
    context.get_function(callee, call)(
        inner, context.call_conv.decode_arguments(inner, call.args, between)
    )
    context.call_conv.return_native_none(inner)
    context.call_conv.call_function(builder, between, types.none, call.args, values)


@intrinsic
def enter(typing: Any, order: Any, start: Any, stop: Any, thread: Any, piece: Any) -> Any:
    """Run a piece of the order at this address."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        entry = builder.load(builder.inttoptr(values[0], _ENTRY.as_pointer().as_pointer()))
        builder.call(entry, [builder.add(values[0], _WORD(8 * ARGUMENTS)), *values[1:]])

    return types.void(*[types.int64] * 5), build
