"""SIMD vectors of a fixed width, as values in kernels. LLVM maps them onto whatever registers the processor has.

Offsets count elements from the start of a contiguous array. They are checked only with NUMBA_BOUNDSCHECK=1.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir

from navindex.kernels.compiler.jit import instruction
from navindex.kernels.compiler.pieces import Vector
from navindex.kernels.compiler.target import CHECKS_BOUNDS
from navindex.runtime.memory import CACHE_LINE

U8x64 = Vector("uint8", 64)
I8x64 = Vector("int8", 64)
I16x32 = Vector("int16", 32)
I32x8 = Vector("int32", 8)
I32x16 = Vector("int32", 16)
I64x8 = Vector("int64", 8)
F64x8 = Vector("float64", 8)
F32x4 = Vector("float32", 4)
F32x8 = Vector("float32", 8)
F32x16 = Vector("float32", 16)
F32x32 = Vector("float32", 32)
F32x64 = Vector("float32", 64)


def call_llvm(builder: Any, name: str, returns: ir.Type, *arguments: ir.Value) -> ir.Value:
    signature = ir.FunctionType(returns, [argument.type for argument in arguments])
    return builder.call(builder.module.globals.get(name) or ir.Function(builder.module, signature, name), arguments)


def shuffle(builder: Any, first: ir.Value, second: ir.Value, lanes: Any) -> ir.Value:
    picks = list(lanes)
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), picks))


def broadcast(builder: Any, value: ir.Value, lanes: int) -> ir.Value:
    single = builder.insert_element(ir.VectorType(value.type, lanes)(ir.Undefined), value, ir.IntType(32)(0))
    return shuffle(builder, single, single, [0] * lanes)


def unchecked_address(
    context: Any, builder: Any, array_type: Any, array: ir.Value, offset: ir.Value, pointee: ir.Type
) -> ir.Value:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), pointee.as_pointer())


def check_bounds(context: Any, builder: Any, array_type: Any, array: ir.Value, offset: ir.Value, count: Any) -> None:
    """With NUMBA_BOUNDSCHECK=1, raise IndexError unless the array has `count` elements from `offset` on."""
    if CHECKS_BOUNDS:
        size = context.make_array(array_type)(context, builder, array).nitems
        stop = builder.add(offset, offset.type(count) if isinstance(count, int) else count)
        outside = builder.or_(builder.icmp_signed("<", offset, offset.type(0)), builder.icmp_signed(">", stop, size))
        with builder.if_then(outside, likely=False):
            context.call_conv.return_user_exc(builder, IndexError, ("a vector instruction indexed outside its array",))


def address(
    context: Any, builder: Any, array_type: Any, array: ir.Value, offset: ir.Value, pointee: ir.Type
) -> ir.Value:
    count = context.get_abi_sizeof(pointee) * 8 // array_type.dtype.bitwidth
    check_bounds(context, builder, array_type, array, offset, count)
    return unchecked_address(context, builder, array_type, array, offset, pointee)


def emit_prefetch(builder: Any, pointer: ir.Value) -> None:
    # Into the second-level cache, which can have many more misses in flight than the first.
    read, level, data = (ir.IntType(32)(flag) for flag in (0, 2, 1))
    call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, read, level, data)


def _convert(builder: Any, value: ir.Value, old: Any, new: Any) -> ir.Value:
    wider = new.dtype.bitwidth > old.dtype.bitwidth
    if old.llvm == new.llvm:
        return value
    if old.is_float:
        cast = builder.fptosi if not new.is_float else builder.fpext if wider else builder.fptrunc
    elif new.is_float:
        cast = builder.sitofp if old.dtype.signed else builder.uitofp
    else:
        cast = builder.trunc if not wider else builder.sext if old.dtype.signed else builder.zext
    return cast(value, new.llvm)


def _compare(builder: Any, vector: Any, relation: str, left: ir.Value, right: ir.Value) -> ir.Value:
    compare = (
        builder.fcmp_ordered
        if vector.is_float
        else builder.icmp_signed
        if vector.dtype.signed
        else builder.icmp_unsigned
    )
    return compare(relation, left, right)


@instruction
def load(types: Any, kind: Any, array: Any, offset: Any) -> Any:
    """The elements from `offset` on, converted to a vector of `kind`."""
    vector = kind.instance_type
    stored = types.vector(array.dtype, vector.lanes)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
        # A cache line of codes may run past the last row, into the spare line that `aligned_zeros` leaves.
        may_overrun = stored.dtype == types.uint8 and vector.lanes == CACHE_LINE
        check_bounds(context, builder, array, arguments[1], arguments[2], 1 if may_overrun else vector.lanes)
        value = builder.load(
            unchecked_address(context, builder, array, arguments[1], arguments[2], stored.llvm), align=1
        )
        return _convert(builder, value, stored, vector)

    return vector(kind, array, types.intp), emit


@instruction
def load_first(types: Any, kind: Any, array: Any, offset: Any, count: Any) -> Any:
    """A vector of `kind`, the array's own type, with `count` elements from `offset` on and then zeros."""
    vector = kind.instance_type

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
        check_bounds(context, builder, array, *arguments[1:])
        lanes = ir.VectorType(ir.IntType(32), vector.lanes)(list(range(vector.lanes)))
        mask = builder.icmp_signed(
            "<", lanes, broadcast(builder, builder.trunc(arguments[3], ir.IntType(32)), vector.lanes)
        )
        start = unchecked_address(context, builder, array, arguments[1], arguments[2], vector.llvm)
        name = f"llvm.masked.load.{vector.suffix}.p0"
        return call_llvm(builder, name, vector.llvm, start, ir.IntType(32)(1), mask, vector.llvm(None))

    return vector(kind, array, types.intp, types.intp), emit


@instruction
def load_64(types: Any, array: Any, offset: Any) -> Any:
    """64 elements from `offset` on, in the array's own type."""
    vector = types.vector(array.dtype, 64)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
        return builder.load(address(context, builder, array, arguments[0], arguments[1], vector.llvm), align=1)

    return vector(array, types.intp), emit


@instruction
def store(types: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Write `vector` from `offset` on, converted to the array's type."""
    stored = types.vector(array.dtype, vector.lanes)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        value = _convert(builder, arguments[2], vector, stored)
        builder.store(value, address(context, builder, array, arguments[0], arguments[1], stored.llvm), align=1)

    return types.none(array, types.intp, vector), emit


@instruction
def peek(types: Any, array: Any, offset: Any) -> Any:
    """One element, without the test for a negative index that `array[offset]` costs."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
        return builder.load(
            address(context, builder, array, arguments[0], arguments[1], context.get_data_type(array.dtype))
        )

    return array.dtype(array, types.intp), emit


@instruction
def poke(types: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], address(context, builder, array, arguments[0], arguments[1], arguments[2].type))

    return types.none(array, types.intp, array.dtype), emit


@instruction
def prefetch(types: Any, array: Any, offset: Any) -> Any:
    """Start fetching the cache line of an element."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        emit_prefetch(builder, unchecked_address(context, builder, array, arguments[0], arguments[1], ir.IntType(8)))

    return types.none(array, types.intp), emit


@instruction
def splat(types: Any, kind: Any, scalar: Any) -> Any:
    """A vector of `kind` with `scalar` in every lane."""
    vector = kind.instance_type

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
        return broadcast(builder, arguments[1], vector.lanes)

    return vector(kind, vector.dtype), emit


@instruction
def choose_below(types: Any, vector: Any, limit: Any, below: Any, otherwise: Any) -> Any:
    """The lanes of `below` where those of `vector` are under one `limit`, and elsewhere those of `otherwise`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
        limits = broadcast(builder, arguments[1], vector.lanes)
        return builder.select(_compare(builder, vector, "<", arguments[0], limits), *arguments[2:])

    return vector(vector, vector.dtype, vector, vector), emit


@instruction
def convert(types: Any, kind: Any, vector: Any) -> Any:
    """Each lane as another type; floats are truncated toward zero."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
        return _convert(builder, arguments[1], vector, kind.instance_type)

    return kind.instance_type(kind, vector), emit


@instruction
def reinterpret(types: Any, kind: Any, vector: Any) -> Any:
    """The same bits as another type."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
        return builder.bitcast(arguments[1], kind.instance_type.llvm)

    return kind.instance_type(kind, vector), emit


def _selector(relation: str) -> Any:
    def select(types: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
            return builder.select(_compare(builder, left, relation, *arguments), *arguments)

        return left(left, left), emit

    return instruction(select)


# Where either lane is NaN, these give the second argument's.
minimum = _selector("<")
maximum = _selector(">")


def _lanewise(name: str) -> Any:
    def apply(types: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
            return call_llvm(builder, f"llvm.{name}.{vector.suffix}", vector.llvm, *arguments)

        return vector(vector), emit

    return instruction(apply)


magnitude = _lanewise("fabs")
nearest_integer = _lanewise("rint")


@instruction
def multiply_add(types: Any, left: Any, right: Any, addend: Any) -> Any:
    """`left * right + addend`, in one instruction where there is one."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
        return call_llvm(builder, f"llvm.fmuladd.{left.suffix}", left.llvm, *arguments)

    return left(left, left, left), emit


@instruction
def less(types: Any, left: Any, right: Any) -> Any:
    """An int64 with bit i set where `left[i] < right[i]`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
        bits = builder.bitcast(_compare(builder, left, "<", *arguments), ir.IntType(left.lanes))
        return bits if left.lanes == 64 else builder.zext(bits, ir.IntType(64))

    return types.int64(left, left), emit


def _reduction(combine: Callable[[Any, Any, ir.Value, ir.Value], ir.Value]) -> Any:
    def reduce(types: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
            value = arguments[0]
            half = vector.lanes // 2
            while half:
                halves = (shuffle(builder, value, value, range(start, start + half)) for start in (0, half))
                value = combine(builder, vector, *halves)
                half = half // 2
            return builder.extract_element(value, ir.IntType(32)(0))

        return vector.dtype(vector), emit

    return instruction(reduce)


# Both combine the lanes in a fixed order, so that every processor rounds alike.
total = _reduction(lambda builder, vector, a, b: builder.fadd(a, b) if vector.is_float else builder.add(a, b))
largest = _reduction(lambda builder, vector, a, b: builder.select(_compare(builder, vector, ">", a, b), a, b))


@instruction
def totals(types: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """The sums of four vectors, as one of four lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
        add = builder.fadd if first.is_float else builder.add
        lanes = first.lanes

        def fold(left: ir.Value, right: ir.Value, low: list[int], step: int) -> ir.Value:
            picks = [block + lane for block in range(0, lanes, 4) for lane in low]
            return add(shuffle(builder, left, right, picks), shuffle(builder, left, right, [p + step for p in picks]))

        pairs = [fold(arguments[start], arguments[start + 1], [0, lanes, 1, lanes + 1], 2) for start in (0, 2)]
        value = fold(pairs[0], pairs[1], [0, 1, lanes, lanes + 1], 2)
        while (half := value.type.count // 2) >= 4:
            value = add(*(shuffle(builder, value, value, range(start, start + half)) for start in (0, half)))
        return value

    return types.vector(first.dtype, 4)(first, first, first, first), emit


@instruction
def float_at(types: Any, array: Any, offset: Any) -> Any:
    """The float32 value that starts at an offset of a byte array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
        return builder.load(address(context, builder, array, arguments[0], arguments[1], ir.FloatType()), align=1)

    return types.float32(array, types.intp), emit


@instruction
def gather_4(types: Any, array: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """The float32 values that start at four offsets of a byte array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
        value = types.of(F32x4).llvm(ir.Undefined)
        for lane, offset in enumerate(arguments[1:]):
            number = builder.load(address(context, builder, array, arguments[0], offset, ir.FloatType()), align=1)
            value = builder.insert_element(value, number, ir.IntType(32)(lane))
        return value

    return types.of(F32x4)(array, *[types.intp] * 4), emit


@instruction
def shift_in(types: Any, previous: Any, vector: Any) -> Any:
    """`vector` moved up one lane, with the last lane of `previous` in front."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
        return shuffle(builder, arguments[0], arguments[1], range(vector.lanes - 1, 2 * vector.lanes - 1))

    return vector(vector, vector), emit


@instruction
def transpose_16(types: Any, source: Any, offset: Any, stride: Any, out: Any, out_offset: Any, out_stride: Any) -> Any:
    """Copy a 16 by 16 matrix of int32, transposed."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def lines(kind: Any, array: ir.Value, first: ir.Value, step: ir.Value) -> list[ir.Value]:
            places = (builder.add(first, builder.mul(step, step.type(line))) for line in range(16))
            return [address(context, builder, kind, array, place, types.of(I32x16).llvm) for place in places]

        rows = [builder.load(line, align=1) for line in lines(source, *arguments[:3])]
        zips = [[half + lane // 2 + 16 * (lane % 2) for lane in range(16)] for half in (0, 8)]
        for _ in range(4):
            rows = [shuffle(builder, rows[line], rows[line + 8], picks) for line in range(8) for picks in zips]
        for row, line in zip(rows, lines(out, *arguments[3:]), strict=True):
            builder.store(row, line, align=1)

    return types.none(source, types.intp, types.intp, out, types.intp, types.intp), emit
