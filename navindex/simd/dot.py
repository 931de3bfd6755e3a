"""Products of bytes and of words. This is the one place that knows the processor.

The three paths give equal integers. numba's target picks one, so NUMBA_CPU_NAME and NUMBA_CPU_FEATURES can force it.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features

from navindex.runtime.jit import instruction
from navindex.simd.vector import I8x64, I16x32, I32x16, U8x64, address, broadcast, call_llvm, emit_prefetch, shuffle

BLOCK = 64  # Targets in a tile.
TILE_ROWS = 6
_GROUPS_A_LINE = 16

_FEATURES = set((get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES).split(","))
PATH = "vnni" if {"+avx512vnni", "+avx512bw"} <= _FEATURES else "avx2" if "+avx2" in _FEATURES else "plain"

# The int32 lanes of a register, and the rows by registers of a tile that fit in the register file at once.
_LANES, _ROWS, _COLUMNS = {"vnni": (16, 6, 4), "avx2": (8, 3, 2), "plain": (4, 3, 2)}[PATH]
_I8, _I16, _I32, _I64 = (ir.IntType(bits) for bits in (8, 16, 32, 64))
_SUMS, _WORDS, _BYTES = ir.VectorType(_I32, _LANES), ir.VectorType(_I16, 2 * _LANES), ir.VectorType(_I8, 4 * _LANES)
_WIDE = ir.VectorType(_I32, _WORDS.count)


def _words(value: int) -> ir.Constant:
    return _WORDS([value] * _WORDS.count)


def _accumulate(builder: Any, sums: ir.Value, unsigned: ir.Value, signed: ir.Value) -> ir.Value:
    """One register: add to each int32 lane the products of its four bytes."""
    if PATH == "vnni":
        operands = (builder.bitcast(value, _SUMS) for value in (unsigned, signed))
        return call_llvm(builder, "llvm.x86.avx512.vpdpbusd.512", _SUMS, sums, *operands)
    # AVX2's own byte product saturates on full-range codes, so even and odd bytes are multiplied as words.
    unsigned, signed = builder.bitcast(unsigned, _WORDS), builder.bitcast(signed, _WORDS)
    even = builder.and_(unsigned, _words(255)), builder.ashr(builder.shl(signed, _words(8)), _words(8))
    odd = builder.lshr(unsigned, _words(8)), builder.ashr(signed, _words(8))
    for left, right in (even, odd):
        if PATH == "avx2":
            sums = _accumulate_words(builder, sums, left, right)
        else:  # A product fits a word, and ARM adds neighbouring words into a sum in one instruction.
            sums = _add_pairs(builder, sums, builder.sext(builder.mul(left, right), _WIDE))
    return sums


def _add_pairs(builder: Any, sums: ir.Value, wide: ir.Value) -> ir.Value:
    return builder.add(sums, builder.add(*(shuffle(builder, wide, wide, range(i, _WIDE.count, 2)) for i in (0, 1))))


def _accumulate_words(builder: Any, sums: ir.Value, left: ir.Value, right: ir.Value) -> ir.Value:
    if PATH == "plain":
        return _add_pairs(builder, sums, builder.mul(builder.sext(left, _WIDE), builder.sext(right, _WIDE)))
    name = "llvm.x86.avx2.pmadd.wd" if PATH == "avx2" else "llvm.x86.avx512.pmaddw.d.512"
    return builder.add(sums, call_llvm(builder, name, _SUMS, left, right))


def _accumulate_nibbles(builder: Any, sums: ir.Value, codes: ir.Value, low: ir.Value, high: ir.Value) -> ir.Value:
    words = builder.bitcast(codes, _WORDS)
    halves = [builder.bitcast(builder.and_(w, _words(0x0F0F)), _BYTES) for w in (words, builder.lshr(words, _words(4)))]
    if PATH == "avx2":  # Nibbles are too small to saturate the byte product.
        pairs = [
            call_llvm(builder, "llvm.x86.avx2.pmadd.ub.sw", _WORDS, *both)
            for both in zip(halves, (low, high), strict=True)
        ]
        return builder.add(sums, call_llvm(builder, "llvm.x86.avx2.pmadd.wd", _SUMS, builder.add(*pairs), _words(1)))
    return _accumulate(builder, _accumulate(builder, sums, halves[0], low), halves[1], high)


def _by_register(builder: Any, accumulate: Any, sums: ir.Value, *operands: ir.Value) -> ir.Value:
    """Apply `accumulate` to 64 bytes. With narrow registers the sums gather in the first one."""
    running = shuffle(builder, sums, sums, range(_LANES))
    lanes = operands[0].type.count
    size = lanes * _BYTES.count // 64
    for start in range(0, lanes, size):
        parts = (shuffle(builder, operand, operand, range(start, start + size)) for operand in operands)
        running = accumulate(builder, running, *parts)
    return shuffle(builder, running, _SUMS(None), [min(lane, _LANES) for lane in range(16)])


@instruction
def dot_bytes(typing: Any, sums: Any, unsigned: Any, signed: Any) -> Any:
    """`sums`, which started at zero, with 64 products added. Only the total over its lanes has a meaning."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
        return _by_register(builder, _accumulate, *arguments)

    return I32x16(I32x16, U8x64, I8x64), emit


@instruction
def dot_nibbles(typing: Any, sums: Any, codes: Any, low: Any, high: Any) -> Any:
    """As `dot_bytes`, for the low nibbles of `codes` times `low` and the high ones times `high`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
        return _by_register(builder, _accumulate_nibbles, *arguments)

    return I32x16(I32x16, U8x64, I8x64, I8x64), emit


@instruction
def dot_words(typing: Any, sums: Any, left: Any, right: Any) -> Any:
    """As `dot_bytes`, for 32 products of signed words."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
        return _by_register(builder, _accumulate_words, *arguments)

    return I32x16(I32x16, I16x32, I16x32), emit


@contextmanager
def _loop(builder: Any, start: ir.Value, stop: ir.Value, step: int) -> Iterator[ir.Value]:
    """A loop that runs at least once and that LLVM may not unroll: a tile has no register to spare for that."""
    before, body = builder.block, builder.append_basic_block("tile.loop")
    builder.branch(body)
    builder.position_at_end(body)
    index = builder.phi(_I64)
    index.add_incoming(start, before)
    yield index
    following, after, module = builder.add(index, _I64(step)), builder.append_basic_block("tile.after"), builder.module
    index.add_incoming(following, builder.block)
    rule = module.add_metadata([ir.MetaDataString(module, "llvm.loop.unroll.disable")])
    hints = ir.MDValue(module, [], name=str(len(module.metadata)))
    hints.operands = hints, rule
    builder.cbranch(builder.icmp_signed("<", following, stop), body, after).set_metadata("llvm.loop", hints)
    builder.position_at_end(after)


def _emit_tile(
    builder: Any,
    rows: list[ir.Value],
    upcoming: list[ir.Value],
    packed: ir.Value,
    groups: ir.Value,
    out: ir.Value,
    lanes: ir.Value,
    registers: int,
) -> None:
    """The first `lanes` lanes, in strips that are `registers` wide."""

    def at(pointer: ir.Value, offset: ir.Value, pointee: ir.Type) -> ir.Value:
        return builder.bitcast(builder.gep(pointer, [offset]), pointee.as_pointer())

    for top in range(0, len(rows), _ROWS):
        band = rows[top : top + _ROWS]
        cells = [[cgutils.alloca_once(builder, _SUMS) for _ in range(registers)] for _ in band]
        with _loop(builder, _I64(0), lanes, registers * _LANES) as left:
            for cell in (cell for row in cells for cell in row):
                builder.store(_SUMS(None), cell)
            with _loop(builder, _I64(0), groups, _GROUPS_A_LINE) as start:
                # Spread over the loop, the next tile's cache misses hide behind the arithmetic.
                for row in upcoming[top : top + _ROWS]:
                    emit_prefetch(builder, at(row, start, _I8))
                stop = builder.add(start, _I64(_GROUPS_A_LINE))
                with _loop(
                    builder, start, builder.select(builder.icmp_signed("<", stop, groups), stop, groups), 1
                ) as group:
                    first = builder.add(builder.mul(group, _I64(BLOCK)), left)
                    places = (builder.add(first, _I64(column * _LANES)) for column in range(registers))
                    columns = [builder.load(at(packed, place, _BYTES), align=1) for place in places]
                    for row, row_cells in zip(band, cells, strict=True):
                        four_bytes = broadcast(builder, builder.load(at(row, group, _I32), align=1), _LANES)
                        for cell, column in zip(row_cells, columns, strict=True):
                            builder.store(_accumulate(builder, builder.load(cell), four_bytes, column), cell)
            for line, row_cells in enumerate(cells, top):
                for column, cell in enumerate(row_cells):
                    place = builder.add(left, _I64(line * BLOCK + column * _LANES))
                    builder.store(builder.load(cell), at(out, place, _SUMS), align=1)


@instruction
def dot_tile(typing: Any, codes: Any, rows: Any, upcoming: Any, packed: Any, offset: Any, lanes: Any, out: Any) -> Any:
    """`out[i, lane]` = row `rows[i]` of the uint8 matrix `codes`, times that lane of a packed block.

    `rows` is a tuple, as are the `upcoming` rows to prefetch. Only the first `lanes` lanes are sure to be written.
    The block starts at `offset` in the int32 array `packed`: for each group of four dimensions,
    four signed bytes from each of its 64 lanes.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        width = builder.extract_value(context.make_array(codes)(context, builder, arguments[0]).shape, 1)
        starts, next_starts = (
            [
                address(context, builder, codes, arguments[0], builder.mul(row, width), _I32)
                for row in cgutils.unpack_tuple(builder, numbers)
            ]
            for numbers in arguments[1:3]
        )
        block = address(context, builder, packed, arguments[3], arguments[4], _I32)
        result = address(context, builder, out, arguments[6], _I64(0), _I32)
        tile = builder, starts, next_starts, block, builder.lshr(width, _I64(2)), result
        if _COLUMNS * _LANES < BLOCK:
            _emit_tile(*tile, arguments[5], _COLUMNS)
            return
        with builder.if_else(builder.icmp_signed(">", arguments[5], _I64(BLOCK - _LANES))) as (wide, narrow):
            with wide:
                _emit_tile(*tile, _I64(BLOCK), _COLUMNS)
            with narrow:
                _emit_tile(*tile, arguments[5], 1)

    numbers = types.UniTuple(types.intp, len(rows))
    return types.none(codes, numbers, numbers, packed, types.intp, types.intp, out), emit
