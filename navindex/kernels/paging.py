"""Asks the system for pages of a mapped file, from inside a kernel. On Windows these do nothing."""

import sys
from typing import Any

from llvmlite import ir

from navindex.kernels.compiler.jit import instruction
from navindex.kernels.tile import on_stack
from navindex.kernels.vector import call_llvm, unchecked_address

_I8, _I32, _I64 = (ir.IntType(bits) for bits in (8, 32, 64))
_MADV_WILLNEED = 3
_RUSAGE_WHO = 1 if sys.platform == "linux" else 0  # RUSAGE_THREAD, which only Linux has, or else RUSAGE_SELF.
_RUSAGE_LONGS = 18  # The size of `struct rusage`. The next two are indices into it.
_MAJOR_FAULTS = 9
_BLOCKS_READ = 11


@instruction
def prefetch_pages(types: Any, array: Any, offset: Any, count: Any) -> Any:
    """Start reading the pages of `count` elements, and do not wait for them."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        if sys.platform != "win32":
            first, stop = (
                builder.ptrtoint(unchecked_address(context, builder, array, arguments[0], index, _I8), _I64)
                for index in (arguments[1], builder.add(*arguments[1:]))
            )
            page = builder.and_(first, builder.neg(builder.sext(call_llvm(builder, "getpagesize", _I32), _I64)))
            start = builder.inttoptr(page, _I8.as_pointer())
            call_llvm(builder, "madvise", _I32, start, builder.sub(stop, page), _I32(_MADV_WILLNEED))

    return types.none(array, types.intp, types.intp), emit


@instruction
def count_storage_reads(types: Any) -> Any:
    """A count that rises whenever this thread has caused a read from storage."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
        if sys.platform == "win32":
            return _I64(0)
        usage = on_stack(builder, _I64, _RUSAGE_LONGS)
        call_llvm(builder, "getrusage", _I32, _I32(_RUSAGE_WHO), usage)
        return builder.add(*(builder.load(builder.gep(usage, [_I64(word)])) for word in (_MAJOR_FAULTS, _BLOCKS_READ)))

    return types.int64(), emit
