"""Converts a named tuple to the form that kernels read, once for many calls. Each time would slow a small search."""

from collections.abc import Callable
from typing import Any

import numpy as np

from navindex.kernels.compiler.jit import instruction
from navindex.kernels.compiler.signature import Pinned

_MAX_WORDS = 1024  # Of 8 bytes. A larger tuple is refused when its kernel is compiled.


def pin(value: Any, lay_out: Callable[[Any, np.ndarray], int]) -> Pinned:
    """`lay_out` is a kernel that returns `copy_layout`. Every value of one class must have the same field types."""
    words = np.empty(_MAX_WORDS, np.int64)
    pinned = Pinned(lay_out(value, words))
    pinned.value = value
    pinned.words = words
    return pinned


@instruction
def copy_layout(types: Any, value: Any, words: Any) -> Any:
    """Copy a named tuple to `words`, and return their address."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        layout = context.get_value_type(value.target)
        if context.get_abi_sizeof(layout) > 8 * _MAX_WORDS:
            raise TypeError(f"{value} is too large to pin")
        memory = context.make_array(words)(context, builder, arguments[1]).data
        source = builder.load(builder.bitcast(arguments[0], layout.as_pointer()))
        builder.store(source, builder.bitcast(memory, layout.as_pointer()))
        return builder.ptrtoint(memory, context.get_value_type(types.intp))

    return types.intp(value, words), emit


@instruction
def overwrite(types: Any, field: Any, value: Any) -> Any:
    """Copy the named tuple `value` over a `field` of a pinned one, so that a call can change that part of it alone."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target, source = (builder.bitcast(one, context.get_value_type(value.target).as_pointer()) for one in arguments)
        builder.store(builder.load(source), target)
        return context.get_dummy_value()

    return (types.none(field, value), emit) if field == value else None
