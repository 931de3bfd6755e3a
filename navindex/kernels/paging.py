"""Asks the system for pages of a mapped file, from inside a kernel. On Windows these do nothing."""

import sys
from typing import Any

from llvmlite import ir

from navindex.kernels.compiler.jit import instruction
from navindex.kernels.tile import on_stack
from navindex.kernels.vector import call_llvm, unchecked_address

_BYTE, _INT, _WORD = (ir.IntType(bits) for bits in (8, 32, 64))
_WILL_NEED = 3  # MADV_WILLNEED
_WHOSE = 1 if sys.platform == "linux" else 0  # RUSAGE_THREAD, where there is that.
_USAGE_WORDS = 18  # Of `struct rusage`, and then the places of two of its counts.
_MAJOR_FAULTS = 9
_BLOCKS_READ = 11


@instruction
def ask_for_pages(types: Any, array: Any, offset: Any, count: Any) -> Any:
    """Start reading the pages of `count` elements, and do not wait for them."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        if sys.platform != "win32":
            first, stop = (
                builder.ptrtoint(unchecked_address(context, builder, array, arguments[0], place, _BYTE), _WORD)
                for place in (arguments[1], builder.add(*arguments[1:]))
            )
            page = builder.and_(first, builder.neg(builder.sext(call_llvm(builder, "getpagesize", _INT), _WORD)))
            start = builder.inttoptr(page, _BYTE.as_pointer())
            call_llvm(builder, "madvise", _INT, start, builder.sub(stop, page), _INT(_WILL_NEED))

    return types.none(array, types.intp, types.intp), emit


@instruction
def reads_so_far(types: Any) -> Any:
    """A count that rises whenever this thread has caused a read from storage."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
        if sys.platform == "win32":
            return _WORD(0)
        usage = on_stack(builder, _WORD, _USAGE_WORDS)
        call_llvm(builder, "getrusage", _INT, _INT(_WHOSE), usage)
        return builder.add(*(builder.load(builder.gep(usage, [_WORD(word)])) for word in (_MAJOR_FAULTS, _BLOCKS_READ)))

    return types.int64(), emit
