"""A short vector of numbers as one value inside kernels, with the usual arithmetic.

LLVM maps lanes to whatever the CPU has (AVX-512, AVX2, SSE, NEON), so kernels are vectorised by
construction and contain nothing particular to one machine. A scalar operand takes the lanes'
type. Comparisons give 0 or 1 in each lane. `array[lanes]` gathers. A formula that uses only
operators, `int`, `min`, `max` and `math.sqrt` therefore serves lanes and scalars alike.

Indices count elements from the start of a C-contiguous array, and are not checked.
"""

import itertools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from claire_py.kernels.jit import inlined, lane_count, target_has

WIDTH = lane_count()
Lanes = Any

# Where a mask costs nothing, a branch around it would only keep LLVM from sharing loads.
# AMD's cores with AVX-512 fetch nothing ahead of a masked access, and stream a third as fast.
_FREE_MASKS = not (target_has("avx512f") and target_has("sse4a"))
_MASKS_LOADS, _MASKS_STORES = (_FREE_MASKS and target_has(one) for one in ("avx2", "avx512f"))
_FLAGS = ("contract", "arcp", "nsz")
_I32 = ir.IntType(32)


class LanesType(types.Type):
    def __init__(self, dtype: Any, width: int = WIDTH) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Lanes({dtype}, {width})")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: LanesType) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.width))


def _constant(element: Any, values: Any) -> Any:
    return ir.Constant(ir.VectorType(element, len(values)), list(values))


def _repeat(builder: Any, scalar: Any, width: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, width), ir.Undefined)
    first = builder.insert_element(empty, scalar, _I32(0))
    return builder.shuffle_vector(first, empty, _constant(_I32, [0] * width))


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any, lanes: LanesType) -> Any:
    if isinstance(kind, LanesType):
        return value
    return _repeat(builder, context.cast(builder, value, kind, lanes.dtype), lanes.width)


def _call(builder: Any, name: str, vector: Any, result: Any, *arguments: Any) -> Any:
    """Call the LLVM intrinsic whose name has the vector type in place of {}."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    name = name.format(f"v{vector.count}{vector.element.intrinsic_name}")
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _binary(functions: list[Any], build: Callable[[Any, Any, Any], Any]) -> None:
    def result_type(left: Any, right: Any) -> Any:
        lanes, other = (left, right) if isinstance(left, LanesType) else (right, left)
        fits = isinstance(lanes, LanesType) and (other == lanes or isinstance(other, types.Number))
        return lanes if fits else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = (
            _as_lanes(context, builder, value, kind, signature.return_type)
            for value, kind in zip(values, signature.args, strict=True)
        )
        return build(builder, left, right)

    for function in functions:
        type_callable(function)(lambda context: result_type)
        for pair in ((LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)):
            lower_builtin(function, *pair)(lower)


def _arithmetic(name: str) -> Callable[[Any, Any, Any], Any]:
    def build(builder: Any, left: Any, right: Any) -> Any:
        if isinstance(left.type.element, ir.IntType):
            return getattr(builder, name)(left, right)
        return getattr(builder, "f" + name)(left, right, flags=_FLAGS)

    return build


def _remainder(builder: Any, left: Any, right: Any) -> Any:
    whole = _call(
        builder, "llvm.floor.{}", left.type, left.type, builder.fdiv(left, right, flags=_FLAGS)
    )
    return builder.fsub(left, builder.fmul(whole, right, flags=_FLAGS), flags=_FLAGS)


def _comparison(symbol: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(symbol, a, b), a.type)


def _extreme(symbol: str) -> Callable[[Any, Any, Any], Any]:
    # A NaN on the left gives the right operand, so clamping also removes NaN.
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, a, b), a, b)


_binary([operator.add, operator.iadd], _arithmetic("add"))
_binary([operator.sub, operator.isub], _arithmetic("sub"))
_binary([operator.mul, operator.imul], _arithmetic("mul"))
_binary([operator.truediv], _arithmetic("div"))
_binary([operator.mod], _remainder)
_binary([operator.lt], _comparison("<"))
_binary([operator.le], _comparison("<="))
_binary([operator.gt], _comparison(">"))
_binary([min], _extreme("<"))
_binary([max], _extreme(">"))


def _unary(function: Any, build: Callable[[Any, Any], Any]) -> None:
    type_callable(function)(lambda context: lambda x: x if isinstance(x, LanesType) else None)
    lower_builtin(function, LanesType)(lambda context, builder, _, values: build(builder, *values))


_unary(operator.neg, lambda builder, x: builder.fneg(x))
_unary(abs, lambda builder, x: _call(builder, "llvm.fabs.{}", x.type, x.type, x))
_unary(math.sqrt, lambda builder, x: _call(builder, "llvm.sqrt.{}", x.type, x.type, x))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, vector: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _first(builder: Any, count: Any) -> Any:
    """Return the mask of the first `count` lanes."""
    all_ = count.type(WIDTH)
    count = builder.select(builder.icmp_signed("<", count, all_), count, all_)
    limit = _repeat(builder, builder.trunc(count, _I32), WIDTH)
    return builder.icmp_signed("<", _constant(_I32, range(WIDTH)), limit)


def _joined(builder: Any, parts: list[Any]) -> Any:
    while len(parts) > 1:
        both, pairs = range(2 * parts[0].type.count), zip(parts[::2], parts[1::2], strict=True)
        parts = [builder.shuffle_vector(a, b, _constant(_I32, both)) for a, b in pairs]
    return parts[0]


def _unzipped(context: Any, builder: Any, kind: Any, base: Any, indices: Iterable[Any]) -> Any:
    """Read a pair or a quad at each lane's index from `base`; return their elements as lanes."""
    run = ir.VectorType(context.get_value_type(kind.dtype.dtype), kind.count)
    base = builder.bitcast(base, run.element.as_pointer())
    addresses = (builder.bitcast(builder.gep(base, [i]), run.as_pointer()) for i in indices)
    runs = [builder.load(address, align=1) for address in addresses]
    if kind.count == 2:
        joined, firsts = _joined(builder, runs), list(range(0, 2 * WIDTH, 2))
    else:  # In this order, no element has to leave its part of a register.
        joined = _joined(builder, [run for first in range(4) for run in runs[first::4]])
        firsts = [lane % 4 * WIDTH + lane // 4 * 4 for lane in range(WIDTH)]
    masks = (_constant(_I32, [at + i for at in firsts]) for i in range(kind.count))
    parts = [builder.shuffle_vector(joined, joined, mask) for mask in masks]
    return context.make_tuple(builder, kind, parts)


def _contiguous(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C"


@intrinsic
def load(typing: Any, array: Any, index: Any, count: Any) -> Any:
    """Read WIDTH elements from `index` on; lanes from `count` on are zero and touch nothing."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        address = _address(context, builder, array, values[0], values[1], vector)

        def masked() -> Any:
            rest = (_I32(1), _first(builder, values[2]), ir.Constant(vector, None))
            return _call(builder, "llvm.masked.load.{}.p0", vector, vector, address, *rest)

        if _MASKS_LOADS:
            return masked()
        full = builder.icmp_signed(">=", values[2], values[2].type(WIDTH))
        result = cgutils.alloca_once(builder, vector)
        with builder.if_else(full, likely=True) as (whole, part):
            with whole:
                builder.store(builder.load(address, align=1), result)
            with part:
                builder.store(masked(), result)
        return builder.load(result)

    if _contiguous(array):
        return LanesType(array.dtype)(array, types.intp, types.intp), build


@intrinsic
def store(typing: Any, array: Any, index: Any, count: Any, lanes: Any) -> Any:
    """Write the first `count` lanes, or all if there are no more, from `index` on."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        value = values[3]
        address = _address(context, builder, array, values[0], values[1], value.type)

        def masked() -> None:
            rest = (value, address, _I32(1), _first(builder, values[2]))
            _call(builder, "llvm.masked.store.{}.p0", value.type, ir.VoidType(), *rest)

        if _MASKS_STORES:
            return masked()
        full = builder.icmp_signed(">=", values[2], values[2].type(WIDTH))
        with builder.if_else(full, likely=True) as (whole, part):
            with whole:
                builder.store(value, address, align=1)
            with part:
                masked()

    if _contiguous(array) and lanes == LanesType(array.dtype):
        return types.void(array, types.intp, types.intp, lanes), build


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Ask for an element to be cached. The index may lie outside the array."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, array, values[0], values[1], ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, _I32, _I32, _I32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _I32(0), _I32(3), _I32(1)])  # Read, keep, data.

    return types.void(array, types.intp), build


@intrinsic
def load_quad(typing: Any, array: Any, index: Any) -> Any:
    """Read four neighbouring elements as four lanes."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        return builder.load(
            _address(context, builder, array, values[0], values[1], vector), align=1
        )

    if _contiguous(array):
        return LanesType(array.dtype, 4)(array, types.intp), build


@intrinsic
def load_pairs(typing: Any, array: Any, places: Any, first: Any, offset: Any) -> Any:
    """Read the elements at `offset` + WIDTH `places` from the `first` on, and those after them."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        base = _address(context, builder, array, values[0], values[3], _I32)
        table = _address(context, builder, places, values[1], values[2], ir.IntType(64))
        indices = (builder.load(builder.gep(table, [_I32(lane)])) for lane in range(WIDTH))
        return _unzipped(context, builder, signature.return_type, base, indices)

    if _contiguous(array):
        return types.UniTuple(LanesType(array.dtype), 2)(array, places, *[types.intp] * 2), build


def _gather_of(length: int) -> Any:
    @intrinsic
    def gather(typing: Any, array: Any, places: Any, offset: Any) -> Any:
        """Read so many neighbours from `offset` + each lane's place, in one load for each lane."""

        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            base = _address(context, builder, array, values[0], values[2], _I32)
            indices = (builder.extract_element(values[1], _I32(lane)) for lane in range(WIDTH))
            return _unzipped(context, builder, signature.return_type, base, indices)

        return types.UniTuple(LanesType(array.dtype), length)(array, places, types.intp), build

    return gather


gather_pairs, gather_quads = _gather_of(2), _gather_of(4)


@intrinsic
def store_quad(typing: Any, array: Any, index: Any, quad: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, array, values[0], values[1], values[2].type)
        builder.store(values[2], address, align=1)

    if _contiguous(array) and quad == LanesType(array.dtype, 4):
        return types.void(array, types.intp, quad), build


@intrinsic
def unzip_quads(typing: Any, array: Any) -> Any:
    """Read WIDTH quads; return their first, second, third and fourth elements as lanes."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # Loads as wide as the stores need not wait for them.
        base = context.make_array(array)(context, builder, values[0]).data
        indices = (_I32(4 * lane) for lane in range(WIDTH))
        return _unzipped(context, builder, signature.return_type, base, indices)

    return types.UniTuple(LanesType(array.dtype), 4)(array), build


@intrinsic
def transpose(typing: Any, source: Any, at: Any, pitch: Any, out: Any, to: Any, step: Any) -> Any:
    """Transpose a WIDTH × WIDTH tile, whose rows lie `pitch` apart, into rows `step` apart."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = context.get_value_type(LanesType(source.dtype))

        def row(kind: Any, tile: Any, i: int) -> Any:
            array, first, apart = tile
            index = builder.add(first, builder.mul(apart, apart.type(i)))
            return _address(context, builder, kind, array, index, vector)

        half = WIDTH // 2
        zips = [
            _constant(_I32, [start + i // 2 + WIDTH * (i % 2) for i in range(WIDTH)])
            for start in (0, half)
        ]
        rows = [builder.load(row(source, values[:3], i), align=1) for i in range(WIDTH)]
        for _ in range(WIDTH.bit_length() - 1):
            pairs = zip(rows[:half], rows[half:], strict=True)
            rows = [builder.shuffle_vector(a, b, mask) for a, b in pairs for mask in zips]
        for i, value in enumerate(rows):
            builder.store(value, row(out, values[3:], i), align=1)

    return types.void(source, types.intp, types.intp, out, types.intp, types.intp), build


@type_callable(operator.getitem)
def _type_gather(context: Any) -> Any:
    def result_type(array: Any, index: Any) -> Any:
        if _contiguous(array) and isinstance(index, LanesType):
            return LanesType(array.dtype)

    return result_type


@lower_builtin(operator.getitem, types.Array, LanesType)
def _gather(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    result = ir.Constant(context.get_value_type(signature.return_type), ir.Undefined)
    for lane in map(_I32, range(WIDTH)):
        element = builder.load(builder.gep(data, [builder.extract_element(values[1], lane)]))
        result = builder.insert_element(result, element, lane)
    return result


@intrinsic
def ramp(typing: Any, like: Any) -> Any:
    """Return 0, 1, 2, ... in the element type of the array `like`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _constant(context.get_value_type(like.dtype), range(WIDTH))

    return LanesType(like.dtype)(like), build


@intrinsic
def zeros(typing: Any, like: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return ir.Constant(context.get_value_type(signature.return_type), None)

    return LanesType(like.dtype)(like), build


@intrinsic
def floor(typing: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, "llvm.floor.{}", values[0].type, values[0].type, values[0])

    return lanes(lanes), build


@type_callable(int)
def _type_truncation(context: Any) -> Any:
    return lambda x: LanesType(types.int64) if isinstance(x, LanesType) else None


@lower_builtin(int, LanesType)
def _truncate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Only for small non-negative numbers."""
    narrow = builder.fptosi(values[0], ir.VectorType(_I32, WIDTH))
    return builder.zext(narrow, context.get_value_type(signature.return_type))


@intrinsic
def widen(typing: Any, lanes: Any) -> Any:
    """Convert to float64."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fpext(values[0], context.get_value_type(signature.return_type))

    return LanesType(types.float64)(lanes), build


def _reduction(join: Callable[[Any, Any, Any], Any]) -> Any:
    """Return a function that joins all lanes into one number, pairwise."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = values[0]
        while (half := value.type.count // 2) > 0:
            low, high = (_constant(_I32, range(start, start + half)) for start in (0, half))
            value = join(builder, *(builder.shuffle_vector(value, value, m) for m in (low, high)))
        return builder.extract_element(value, _I32(0))

    def reduce(typing: Any, lanes: Any) -> Any:
        return lanes.dtype(lanes), build

    return intrinsic(reduce)


total, least = _reduction(_arithmetic("add")), _reduction(_extreme("<"))


@intrinsic
def anywhere(typing: Any, lanes: Any) -> Any:
    """Tell whether any lane is not zero."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        set_lanes = builder.fcmp_ordered("!=", values[0], ir.Constant(values[0].type, None))
        bits = builder.bitcast(set_lanes, ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(lanes), build


@intrinsic
def stash(typing: Any, array: Any, index: Any, values: Any) -> Any:
    """Store a tuple of lanes, one after another. Indexing a tuple in a loop is slow."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        for i, value in enumerate(cgutils.unpack_tuple(builder, arguments[2])):
            at = builder.add(arguments[1], arguments[1].type(i * WIDTH))
            address = _address(context, builder, array, arguments[0], at, value.type)
            builder.store(value, address, align=1)

    return types.void(array, types.intp, values), build


@intrinsic
def tail(typing: Any, array: Any, index: Any) -> Any:
    """Return a 1D array from `index` on, without the checks of a slice, or the right length."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rest = context.make_array(array)(context, builder, values[0])
        rest.data = builder.gep(rest.data, [values[1]])
        return rest._getvalue()

    return array(array, types.intp), build


@intrinsic
def add_products(typing: Any, sums: Any, weight: Any, terms: Any) -> Any:
    """Add weight · terms[a] · terms[b], for all b ≤ a, to consecutive lanes in `sums`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        parts, place = cgutils.unpack_tuple(builder, values[2]), itertools.count(0, WIDTH)
        for a, part in enumerate(parts):
            weighted = builder.fmul(values[1], part, flags=_FLAGS)
            for other in parts[: a + 1]:
                address = _address(context, builder, sums, values[0], _I32(next(place)), part.type)
                product = builder.fmul(weighted, other, flags=_FLAGS)
                builder.store(
                    builder.fadd(builder.load(address, align=1), product, flags=_FLAGS),
                    address,
                    align=1,
                )

    return types.void(sums, weight, terms), build


@intrinsic(prefer_literal=True)
def scratch(typing: Any, like: Any, size: Any) -> Any:
    """Return an uninitialised stack array of constant `size`, of the type of `like`'s numbers."""
    dtype = getattr(like, "dtype", like)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        element = context.get_data_type(dtype)
        data = cgutils.alloca_once(builder, element, size=size.literal_value)
        data.align = 64
        array = context.make_array(signature.return_type)(context, builder)
        length, step = (
            context.get_constant(types.intp, n)
            for n in (size.literal_value, context.get_abi_sizeof(element))
        )
        context.populate_array(
            array, data=data, shape=[length], strides=[step], itemsize=step, meminfo=None
        )
        return array._getvalue()

    if isinstance(size, types.IntegerLiteral):
        return types.Array(dtype, 1, "C")(like, size), build


@inlined
def transpose_block(
    source: Any, at: int, pitch: int, out: Any, to: int, step: int, rows: int, columns: int
) -> None:
    """Transpose any number of rows and columns, tile by tile."""
    if min(rows, columns) < WIDTH:
        for i in range(rows):
            for j in range(columns):
                store(out, to + j * step + i, 1, load(source, at + i * pitch + j, 1))
        return
    for row in range(0, rows, WIDTH):
        for column in range(0, columns, WIDTH):
            i, j = min(row, rows - WIDTH), min(column, columns - WIDTH)  # The last tiles overlap.
            transpose(source, at + i * pitch + j, pitch, out, to + j * step + i, step)
