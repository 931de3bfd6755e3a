"""Counters and locks that threads share inside kernels."""

from typing import Any

import numpy as np
from llvmlite import ir

from navindex.kernels.compiler.jit import inline, instruction
from navindex.kernels.vector import address


@instruction
def fetch_add(types: Any, counters: Any, offset: Any, amount: Any) -> Any:
    """Add to an int64 and return what it was. A thread that sees the sum also sees all that this one wrote before."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
        counter = address(context, builder, counters, arguments[0], arguments[1], ir.IntType(64))
        return builder.atomic_rmw("add", counter, arguments[2], "seq_cst")

    return types.int64(counters, types.intp, types.int64), emit


@inline
def lock(locks: np.ndarray, number: int) -> None:
    """Spin on a ticket lock: an int64 whose high half counts the tickets, and whose low half those that are done."""
    state = fetch_add(locks, number, 1 << 32)
    ticket = state >> 32
    while state & 0xFFFFFFFF != ticket:
        state = fetch_add(locks, number, 0)


@inline
def unlock(locks: np.ndarray, number: int) -> None:
    fetch_add(locks, number, 1)
