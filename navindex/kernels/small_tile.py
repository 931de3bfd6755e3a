"""AVX2's fastest matrix product: int8 codes times vectors rounded to 5 to 7 bits, so that sums stay in 16 bits.

Only processors with AVX2 and without VNNI use it. It takes two instructions for 32 products, where `dot_tile` takes
four. The coarser rounding loosens the bounds, so it suits data whose distances are spread widely enough that most pairs
are decided anyway. The scan and the certifying sweep go back to `dot_tile` on other data. The projection of a query for
a walk uses it too. See `tile.py` for the terms.
"""

from typing import Any

from llvmlite import ir

from navindex.kernels.compiler.jit import instruction
from navindex.kernels.compiler.target import INSTRUCTIONS
from navindex.kernels.tile import (
    BLOCK,
    at_most,
    keep_mask_after,
    on_stack,
    opaque,
    pointer_at,
    rolled_loop,
    store_strip,
    tile_addresses,
)
from navindex.kernels.vector import address, broadcast, call_llvm, emit_prefetch

SEGMENT_GROUPS = 8  # The groups of four values in a *segment*, whose products are summed in 16 bits.
MAX_LEVEL = 64  # The largest magnitude in the block. Two products with a byte then do not saturate the instruction.
MAX_SUM = 32_767  # The largest magnitude that the products of one half of a segment may add up to.
HAS_SMALL_TILE = INSTRUCTIONS == "avx2"  # With the other instruction sets `dot_tile` is as fast.
_LANES = 8  # The int32 lanes of an AVX2 register.
_I8, _I16, _I32, _I64 = (ir.IntType(bits) for bits in (8, 16, 32, 64))
_BYTES, _WORDS, _SUMS = (ir.VectorType(kind, 32 * _LANES // kind.width) for kind in (_I8, _I16, _I32))


@instruction
def small_tile(
    types: Any,
    codes: Any,
    rows: Any,
    upcoming: Any,
    packed: Any,
    offset: Any,
    lanes: Any,
    out: Any,
    initial_sums: Any,
) -> Any:
    """Like `dot_tile`, with 128 subtracted from each byte of `codes`.

    Each lane has two 16-bit sums for each segment: one half takes the first two bytes of each group, and the other the
    last two. `initial_sums` is int16 (segments, 64, 2), and holds -128 times the sum of the block's values in each
    half. Sums may wrap around on the way, as they end in range.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        starts, next_starts, block, groups, result = tile_addresses(context, builder, signature, arguments)
        strip = 2 if len(starts) > 1 else BLOCK // _LANES  # In registers.
        initial = address(context, builder, initial_sums, arguments[7], _I64(0), _I32)
        cells = [[on_stack(builder, _WORDS) for _ in range(strip)] for _ in starts]

        def registers(pointer: ir.Value, start: ir.Value, kind: ir.Type) -> list[ir.Value]:
            offsets = (builder.add(start, _I64(column * _LANES)) for column in range(strip))
            return [pointer_at(builder, pointer, at, kind) for at in offsets]

        def add_halves(sums: ir.Value) -> ir.Value:
            return call_llvm(builder, "llvm.x86.avx2.pmadd.wd", _SUMS, sums, _WORDS([1] * _WORDS.count))

        with rolled_loop(builder, _I64(0), groups, SEGMENT_GROUPS) as first:
            stop = at_most(builder, builder.add(first, _I64(SEGMENT_GROUPS)), groups)
            keep_mask = keep_mask_after(builder, first, _LANES)
            for row in next_starts:
                for group in (first, builder.add(first, _I64(SEGMENT_GROUPS // 2))):
                    emit_prefetch(builder, pointer_at(builder, row, group, _I8))
            with rolled_loop(builder, _I64(0), arguments[5], strip * _LANES) as left:
                segment_start = builder.add(builder.mul(first, _I64(BLOCK // SEGMENT_GROUPS)), left)
                for column, at in enumerate(registers(initial, segment_start, _WORDS)):
                    for row_cells in cells:
                        builder.store(builder.load(at, align=1), row_cells[column])
                with rolled_loop(builder, first, stop, 1) as group:
                    start = builder.add(builder.mul(group, _I64(BLOCK)), left)
                    columns = [builder.load(at, align=1) for at in registers(block, start, _BYTES)]
                    for row, row_cells in zip(starts, cells, strict=True):
                        four = builder.load(pointer_at(builder, row, group, _I32), align=1)
                        unsigned = builder.bitcast(broadcast(builder, four, _LANES), _BYTES)
                        for cell, signed in zip(row_cells, columns, strict=True):
                            pairs = call_llvm(builder, "llvm.x86.avx2.pmadd.ub.sw", _WORDS, unsigned, signed)
                            builder.store(opaque(builder, builder.add(builder.load(cell), pairs)), cell)
                store_strip(builder, cells, result, left, add_halves, keep_mask)

    numbers = types.UniTuple(types.intp, len(rows))
    return types.none(codes, numbers, numbers, packed, types.intp, types.intp, out, initial_sums), emit
