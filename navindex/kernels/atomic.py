"""A counter that threads share inside kernels."""

from typing import Any

from llvmlite import ir

from navindex.kernels.compiler.jit import instruction
from navindex.kernels.vector import address


@instruction
def fetch_add(types: Any, counters: Any, offset: Any, amount: Any) -> Any:
    """Add to an int64 and return what it was. A thread that sees the sum also sees all that this one wrote before."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
        counter = address(context, builder, counters, arguments[0], arguments[1], ir.IntType(64))
        return builder.atomic_rmw("add", counter, arguments[2], "seq_cst")

    return types.int64(counters, types.intp, types.int64), emit
