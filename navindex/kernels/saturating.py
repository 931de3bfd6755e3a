"""Arithmetic on vectors whose unsigned lanes must not wrap around. Float lanes get the plain operation."""

from typing import Any

from llvmlite import ir

from navindex.kernels.compiler.jit import instruction
from navindex.kernels.vector import broadcast, call_llvm


def _saturating(name: str) -> Any:
    def apply(types: Any, vector: Any, amount: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
            operands = arguments[0], broadcast(builder, arguments[1], vector.lanes)
            if vector.is_float:
                return getattr(builder, f"f{name}")(*operands)
            return call_llvm(builder, f"llvm.u{name}.sat.{vector.suffix}", vector.llvm, *operands)

        return vector(vector, vector.dtype), emit

    return instruction(apply)


# Add or subtract one amount in every lane, where unsigned lanes stop at the end of their range.
saturating_add = _saturating("add")
saturating_subtract = _saturating("sub")


@instruction
def scale_down(types: Any, vector: Any, factor: Any) -> Any:
    """`vector * factor`. Unsigned lanes, of at most 16 bits, take a factor up to 1, and round down by less than 3."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
        value, number = arguments
        if vector.is_float:
            return builder.fmul(value, broadcast(builder, builder.fptrunc(number, ir.FloatType()), vector.lanes))
        wide = types.vector(types.uint32, vector.lanes).llvm
        fraction = builder.fptoui(builder.fmul(number, number.type(65535)), ir.IntType(16))
        product = builder.mul(builder.zext(value, wide), builder.zext(broadcast(builder, fraction, vector.lanes), wide))
        return builder.trunc(builder.lshr(product, wide([16] * vector.lanes)), vector.llvm)

    return vector(vector, types.float64), emit
