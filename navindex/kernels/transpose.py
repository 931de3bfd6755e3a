"""Transposes a 4 by 4 matrix in registers."""

from typing import Any

from navindex.kernels.compiler.jit import instruction
from navindex.kernels.compiler.pieces import Vector
from navindex.kernels.vector import shuffle

F64x4 = Vector("float64", 4)


@instruction
def transpose_4(types: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """The four columns of a square with these rows."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        halves = [shuffle(builder, arguments[top], arguments[top + 1], range(8)) for top in (0, 2)]
        columns = [shuffle(builder, halves[0], halves[1], range(column, 16, 4)) for column in range(4)]
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(first, 4)(first, first, first, first), emit
