"""Bit operations on single numbers. A set of up to 64 lanes is an int64 mask."""

from typing import Any

from llvmlite import ir

from navindex.kernels.compiler.jit import inline, instruction


@instruction
def lowest_bit(types: Any, mask: Any) -> Any:
    """The position of the lowest set bit; 64 if there is none."""
    return types.int64(types.int64), lambda context, builder, _, values: builder.cttz(values[0], ir.IntType(1)(0))


@instruction
def count_bits(types: Any, mask: Any) -> Any:
    return types.int64(types.int64), lambda context, builder, _, values: builder.ctpop(values[0])


@instruction
def float_to_bits(types: Any, value: Any) -> Any:
    """The bits of `value` as a float32."""
    return types.int32(types.float32), lambda context, builder, _, values: builder.bitcast(values[0], ir.IntType(32))


@instruction
def bits_to_float(types: Any, bits: Any) -> Any:
    return types.float32(types.int32), lambda context, builder, _, values: builder.bitcast(values[0], ir.FloatType())


@inline
def first_lanes(count: int) -> int:
    """The mask of the lowest `count` lanes."""
    return -1 if count >= 64 else (1 << count) - 1
