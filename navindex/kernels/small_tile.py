"""AVX2's quickest matrix product: int8 codes times lanes so small that their sums stay in 16 bits.

It takes two instructions for 32 products, where `dot_tile` takes four.
"""

from typing import Any

from llvmlite import ir

from navindex.kernels.compiler.jit import instruction
from navindex.kernels.compiler.target import INSTRUCTIONS
from navindex.kernels.tile import (
    BLOCK,
    at_most,
    in_order,
    on_stack,
    pointer_at,
    rolled_loop,
    tile_addresses,
)
from navindex.kernels.vector import address, broadcast, call_llvm, emit_prefetch

# The groups of four bytes that are summed in 16 bits. A long stretch is quicker, and needs coarser levels.
SHORT_STRETCH = 8
LONG_STRETCH = 32
LARGEST_LEVEL = 64  # Two products with a byte then stay below where the instruction saturates.
LARGEST_SUM = 32_767  # The size that the products of one half of a stretch may add up to.
HAS_SMALL_TILE = INSTRUCTIONS == "avx2"  # Elsewhere the product of whole bytes is as quick.
_LANES = 8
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
    openings: Any,
    stretch: Any,
) -> Any:
    """As `dot_tile`, with 128 taken off each byte of `codes`.

    `stretch` is a power of two. A group's first two bytes are one half, and its last two the other.
    `openings` is int16 (stretches, 64, 2): for each lane and half, -128 times the sum of its levels. Sums may wrap
    around on the way, since they end in range.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        starts, next_starts, block, groups, result = tile_addresses(context, builder, signature, arguments)
        strip = 2 if len(starts) > 1 else BLOCK // _LANES  # In registers.
        shift = builder.cttz(arguments[8], ir.IntType(1)(1))
        firsts = address(context, builder, openings, arguments[7], _I64(0), _I32)
        cells = [[on_stack(builder, _WORDS) for _ in range(strip)] for _ in starts]

        def registers(pointer: ir.Value, start: ir.Value, kind: ir.Type) -> list[ir.Value]:
            places = (builder.add(start, _I64(column * _LANES)) for column in range(strip))
            return [pointer_at(builder, pointer, place, kind) for place in places]

        with rolled_loop(builder, _I64(0), groups, arguments[8]) as first:
            stop = at_most(builder, builder.add(first, arguments[8]), groups)
            kept = broadcast(builder, builder.sext(builder.icmp_signed(">", first, _I64(0)), _I32), _LANES)
            for row in next_starts:
                for group in (first, builder.add(first, builder.lshr(arguments[8], _I64(1)))):
                    emit_prefetch(builder, pointer_at(builder, row, group, _I8))
            with rolled_loop(builder, _I64(0), arguments[5], strip * _LANES) as left:
                opening = builder.add(builder.shl(builder.lshr(first, shift), _I64(BLOCK.bit_length() - 1)), left)
                for column, place in enumerate(registers(firsts, opening, _WORDS)):
                    for row_cells in cells:
                        builder.store(builder.load(place, align=1), row_cells[column])
                with rolled_loop(builder, first, stop, 1) as group:
                    start = builder.add(builder.mul(group, _I64(BLOCK)), left)
                    columns = [builder.load(place, align=1) for place in registers(block, start, _BYTES)]
                    for row, row_cells in zip(starts, cells, strict=True):
                        four = builder.load(pointer_at(builder, row, group, _I32), align=1)
                        unsigned = builder.bitcast(broadcast(builder, four, _LANES), _BYTES)
                        for cell, signed in zip(row_cells, columns, strict=True):
                            pairs = call_llvm(builder, "llvm.x86.avx2.pmadd.ub.sw", _WORDS, unsigned, signed)
                            builder.store(in_order(builder, builder.add(builder.load(cell), pairs)), cell)
                for line, row_cells in enumerate(cells):
                    places = registers(result, builder.add(left, _I64(line * BLOCK)), _SUMS)
                    for cell, place in zip(row_cells, places, strict=True):
                        ones = _WORDS([1] * _WORDS.count)
                        sums = call_llvm(builder, "llvm.x86.avx2.pmadd.wd", _SUMS, builder.load(cell), ones)
                        earlier = builder.and_(builder.load(place, align=1), kept)
                        builder.store(builder.add(sums, earlier), place, align=1)

    numbers = types.UniTuple(types.intp, len(rows))
    return types.none(codes, numbers, numbers, packed, types.intp, types.intp, out, openings, types.intp), emit
