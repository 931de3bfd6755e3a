"""AVX2's quickest matrix product: int8 codes times lanes so small that their sums stay in 16 bits.

It takes two instructions for 32 products, where `dot_tile` takes four.
"""

from typing import Any

from llvmlite import ir

from navindex.kernels.compiler.jit import instruction
from navindex.kernels.tile import (
    BLOCK,
    GROUPS_A_LINE,
    at_most,
    in_order,
    on_stack,
    pointer_at,
    rolled_loop,
    tile_addresses,
)
from navindex.kernels.vector import address, broadcast, call_llvm, emit_prefetch

STRETCH = 2 * GROUPS_A_LINE  # The groups of four bytes that are summed in 16 bits.
LARGEST_LEVEL = 64  # Two products with a byte then stay below where the instruction saturates.
LARGEST_SUM = 255  # Of the magnitudes of a lane's levels in one half of a stretch: times 128, it fits 16 bits.
_LANES = 8
_REGISTERS = 2
_I8, _I16, _I32, _I64 = (ir.IntType(bits) for bits in (8, 16, 32, 64))
_BYTES, _WORDS, _SUMS = (ir.VectorType(kind, 32 * _LANES // kind.width) for kind in (_I8, _I16, _I32))


@instruction
def small_tile(
    types: Any, codes: Any, rows: Any, upcoming: Any, packed: Any, offset: Any, lanes: Any, out: Any, openings: Any
) -> Any:
    """As `dot_tile`, with 128 taken off each byte of `codes`.

    A group's first two bytes are one half, and its last two the other. `openings` is int16 (stretches, 2 * 64): for
    each lane and half, -128 times the sum of its levels. Sums may wrap around on the way, since they end in range.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        starts, next_starts, block, groups, result = tile_addresses(context, builder, signature, arguments)
        firsts = address(context, builder, openings, arguments[7], _I64(0), _I32)
        cells = [[on_stack(builder, _WORDS) for _ in range(_REGISTERS)] for _ in starts]

        def registers(pointer: ir.Value, start: ir.Value, kind: ir.Type) -> list[ir.Value]:
            places = (builder.add(start, _I64(column * _LANES)) for column in range(_REGISTERS))
            return [pointer_at(builder, pointer, place, kind) for place in places]

        with rolled_loop(builder, _I64(0), groups, STRETCH) as first:
            stop = at_most(builder, builder.add(first, _I64(STRETCH)), groups)
            kept = broadcast(builder, builder.sext(builder.icmp_signed(">", first, _I64(0)), _I32), _LANES)
            for row in next_starts:
                for line in range(0, STRETCH, GROUPS_A_LINE):
                    emit_prefetch(builder, pointer_at(builder, row, builder.add(first, _I64(line)), _I8))
            with rolled_loop(builder, _I64(0), arguments[5], _REGISTERS * _LANES) as left:
                opening = builder.add(builder.mul(first, _I64(BLOCK // STRETCH)), left)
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
    return types.none(codes, numbers, numbers, packed, types.intp, types.intp, out, openings), emit
