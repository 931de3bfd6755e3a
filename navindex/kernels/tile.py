"""The matrix product of int8 codes. A tile is its innermost step: a few rows times a packed block of 64 vectors.

Builds and exact scans of a batch spend most of their time here, on all ordinary data. Each vector of the block is a
*lane* of the result, and a *group* is four consecutive bytes of a vector, which one step multiplies and sums. There are
three emitters, because processors have different instructions for that step. All give the same integers.

- `_emit_tile` is for AVX-512 with VNNI, whose `vpdpbusd` is exactly that step. Plain x86 and NEON use it too, with the
  step made of 16-bit products.
- `_emit_word_tile` is for AVX2. Its byte product saturates on full-range codes, so bytes are widened to 16-bit words.
  This emitter widens each row once, where `_emit_tile` would do so again for every strip of lanes.
- `_emit_udot_tile` is for ARM with the dot-product extension, which cannot mix signed and unsigned bytes.

`small_tile.py` and `float_tile.py` have the tiles for coarser codes and for float32 rows.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import product
from typing import Any

from llvmlite import ir

from navindex.kernels.compiler.jit import instruction
from navindex.kernels.compiler.target import INSTRUCTIONS
from navindex.kernels.dot import BYTES, LANES, SUMS, WORDS, accumulate_bytes, accumulate_words, all_words, arm_dot
from navindex.kernels.vector import address, broadcast, call_llvm, check_bounds, emit_prefetch, shuffle

BLOCK = 64  # Vectors in a packed block, so that a set of them is one 64-bit mask.
TILE_ROWS = 6  # Rows in a tile. More would not leave registers for their sums.
_GROUPS_PER_LINE = 16  # In a cache line.
_CHUNK_GROUPS = 64  # AVX2 sums this many groups at a time, since their products times 256 still fit an int32.
# The sums that stay in registers: rows, and registers per row. The lanes of those registers are a *strip* of the block.
_ROWS, _COLUMNS = {"avx512": (6, 4), "plain": (3, 2)}.get(INSTRUCTIONS, (6, 2))
_I8, _I32, _I64 = (ir.IntType(bits) for bits in (8, 32, 64))


@contextmanager
def rolled_loop(builder: Any, start: ir.Value, stop: ir.Value, step: int | ir.Value) -> Iterator[ir.Value]:
    """A loop that runs at least once and that LLVM may not unroll: a tile has no register to spare for that."""
    before = builder.block
    body = builder.append_basic_block("tile.loop")
    builder.branch(body)
    builder.position_at_end(body)
    index = builder.phi(_I64)
    index.add_incoming(start, before)
    yield index
    following = builder.add(index, _I64(step) if isinstance(step, int) else step)
    after = builder.append_basic_block("tile.after")
    module = builder.module
    index.add_incoming(following, builder.block)
    rule = module.add_metadata([ir.MetaDataString(module, "llvm.loop.unroll.disable")])
    hints = ir.MDValue(module, [], name=str(len(module.metadata)))
    hints.operands = hints, rule
    builder.cbranch(builder.icmp_signed("<", following, stop), body, after).set_metadata("llvm.loop", hints)
    builder.position_at_end(after)


def on_stack(builder: Any, kind: ir.Type, size: int = 1) -> ir.Value:
    with builder.goto_entry_block():  # Elsewhere the stack would grow with each pass of a loop.
        return builder.alloca(kind, size)


def pointer_at(builder: Any, pointer: ir.Value, offset: ir.Value, pointee: ir.Type) -> ir.Value:
    return builder.bitcast(builder.gep(pointer, [offset]), pointee.as_pointer())


def at_most(builder: Any, value: ir.Value, limit: ir.Value) -> ir.Value:
    return builder.select(builder.icmp_signed("<", value, limit), value, limit)


@contextmanager
def _prefetching_loop(builder: Any, upcoming: list[ir.Value], groups: ir.Value) -> Iterator[ir.Value]:
    """A loop over groups that prefetches the next tile's rows as it goes, so that the arithmetic hides the misses."""
    with rolled_loop(builder, _I64(0), groups, _GROUPS_PER_LINE) as start:
        for row in upcoming:
            emit_prefetch(builder, pointer_at(builder, row, start, _I8))
        stop = at_most(builder, builder.add(start, _I64(_GROUPS_PER_LINE)), groups)
        with rolled_loop(builder, start, stop, 1) as group:
            yield group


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
    """Compute the first `lanes` lanes, in strips that are `registers` wide."""
    for top in range(0, len(rows), _ROWS):
        band = rows[top : top + _ROWS]
        cells = [[on_stack(builder, SUMS) for _ in range(registers)] for _ in band]
        with rolled_loop(builder, _I64(0), lanes, registers * LANES) as left:
            for cell in (cell for row in cells for cell in row):
                builder.store(SUMS(None), cell)
            with _prefetching_loop(builder, upcoming[top : top + _ROWS], groups) as group:
                first = builder.add(builder.mul(group, _I64(BLOCK)), left)
                offsets = (builder.add(first, _I64(column * LANES)) for column in range(registers))
                columns = [builder.load(pointer_at(builder, packed, at, BYTES), align=1) for at in offsets]
                for row, row_cells in zip(band, cells, strict=True):
                    four_bytes = broadcast(builder, builder.load(pointer_at(builder, row, group, _I32), align=1), LANES)
                    for cell, column in zip(row_cells, columns, strict=True):
                        builder.store(accumulate_bytes(builder, builder.load(cell), four_bytes, column), cell)
            store_strip(builder, cells, out, builder.add(left, _I64(top * BLOCK)))


def _emit_word_tile(
    builder: Any,
    rows: list[ir.Value],
    upcoming: list[ir.Value],
    packed: ir.Value,
    groups: ir.Value,
    out: ir.Value,
    lanes: ir.Value,
) -> None:
    """A chunk of each row is widened to 16-bit words once, and serves all strips.

    The block's signed bytes are moved to the top of their words, which takes one instruction where sign extension takes
    two. So a chunk's sums are 256 times too large, and are shifted back when they are stored.
    """
    registers = _COLUMNS if len(rows) > 1 else BLOCK // LANES
    widened = on_stack(builder, SUMS, size=2 * len(rows) * _CHUNK_GROUPS // LANES)
    widened = builder.bitcast(widened, _I32.as_pointer())
    cells = [[on_stack(builder, SUMS) for _ in range(registers)] for _ in rows]

    def words_at(row_number: int, odd: int, group: ir.Value, pointee: ir.Type) -> ir.Value:
        return pointer_at(builder, widened, builder.add(group, _I64((2 * row_number + odd) * _CHUNK_GROUPS)), pointee)

    with rolled_loop(builder, _I64(0), groups, _CHUNK_GROUPS) as first:
        count = at_most(builder, builder.sub(groups, first), _I64(_CHUNK_GROUPS))
        keep_mask = keep_mask_after(builder, first, LANES)
        with rolled_loop(builder, _I64(0), count, LANES) as group:
            for row_number, row in enumerate(rows):
                pairs = builder.load(pointer_at(builder, row, builder.add(first, group), WORDS), align=1)
                builder.store(builder.and_(pairs, all_words(255)), words_at(row_number, 0, group, WORDS))
                builder.store(builder.lshr(pairs, all_words(8)), words_at(row_number, 1, group, WORDS))
        with rolled_loop(builder, _I64(0), lanes, registers * LANES) as left:
            for cell in (cell for row in cells for cell in row):
                builder.store(SUMS(None), cell)
            with _prefetching_loop(builder, [builder.gep(row, [first]) for row in upcoming], count) as group:
                start = builder.add(builder.mul(builder.add(first, group), _I64(BLOCK)), left)
                for odd in (0, 1):
                    offsets = (builder.add(start, _I64(column * LANES)) for column in range(registers))
                    columns = [builder.load(pointer_at(builder, packed, at, WORDS), align=1) for at in offsets]
                    columns = [
                        builder.and_(c, all_words(-256)) if odd else builder.shl(c, all_words(8)) for c in columns
                    ]
                    for row_number, row_cells in enumerate(cells):
                        two_words = broadcast(builder, builder.load(words_at(row_number, odd, group, _I32)), LANES)
                        two_words = builder.bitcast(two_words, WORDS)
                        for cell, column in zip(row_cells, columns, strict=True):
                            sums = accumulate_words(builder, builder.load(cell), two_words, column)
                            builder.store(opaque(builder, sums), cell)
            store_strip(builder, cells, out, left, lambda sums: builder.ashr(sums, SUMS([8] * LANES)), keep_mask)


def _emit_udot_tile(
    builder: Any,
    rows: list[ir.Value],
    upcoming: list[ir.Value],
    packed: ir.Value,
    groups: ir.Value,
    out: ir.Value,
    lanes: ir.Value,
) -> None:
    """ARM's `udot` takes only unsigned bytes, and u·s = u·(s + 128) - u·128. Sums may wrap around on the way.

    It can take its four bytes from any lane of a register, so one load of a row serves four groups.
    """
    registers = _COLUMNS if len(rows) > 1 else BLOCK // LANES // 2
    top_bits = BYTES([-128] * BYTES.count)
    whole = builder.and_(groups, _I64(-LANES))
    corrections = [on_stack(builder, SUMS) for _ in rows]
    cells = [[on_stack(builder, SUMS) for _ in range(registers)] for _ in rows]

    def add(cell: ir.Value, left: ir.Value, right: ir.Value) -> None:
        builder.store(arm_dot("udot", builder, builder.load(cell), left, builder.bitcast(right, BYTES)), cell)

    def over_groups(step: Callable[[ir.Value, list[ir.Value], int], None]) -> None:
        """`step(first group, a register of each row, groups in it)`: four groups at a time, and the last singly."""
        for start, stop, count in ((_I64(0), whole, LANES), (whole, groups, 1)):
            with (
                builder.if_then(builder.icmp_signed("<", start, stop)),
                rolled_loop(builder, start, stop, count) as group,
            ):
                kind = ir.VectorType(_I32, count)
                parts = (builder.load(pointer_at(builder, row, group, kind), align=1) for row in rows)
                padding = [min(lane, count) for lane in range(LANES)]
                step(group, [shuffle(builder, part, kind(None), padding) for part in parts], count)

    def add_corrections(group: ir.Value, parts: list[ir.Value], count: int) -> None:
        for correction, part in zip(corrections, parts, strict=True):
            add(correction, top_bits, part)

    def add_products(group: ir.Value, parts: list[ir.Value], count: int) -> None:
        first = builder.add(builder.mul(group, _I64(BLOCK)), left)
        for lane, column in product(range(count), range(registers)):
            at = builder.add(first, _I64(lane * BLOCK + column * LANES))
            as_unsigned = builder.xor(builder.load(pointer_at(builder, packed, at, BYTES), align=1), top_bits)
            for part, row_cells in zip(parts, cells, strict=True):
                add(row_cells[column], as_unsigned, shuffle(builder, part, part, [lane] * LANES))

    for correction in corrections:
        builder.store(SUMS(None), correction)
    over_groups(add_corrections)
    totals = [call_llvm(builder, "llvm.vector.reduce.add.v4i32", _I32, builder.load(cell)) for cell in corrections]
    with rolled_loop(builder, _I64(0), lanes, registers * LANES) as left:
        # Each strip prefetches its share of the next tile's cache lines.
        share = builder.mul(builder.udiv(left, _I64(registers * LANES)), _I64(_GROUPS_PER_LINE))
        stride = BLOCK // (registers * LANES) * _GROUPS_PER_LINE
        with (
            builder.if_then(builder.icmp_signed("<", share, groups)),
            rolled_loop(builder, share, groups, stride) as start,
        ):
            for row in upcoming:
                emit_prefetch(builder, pointer_at(builder, row, start, _I8))
        for total, row_cells in zip(totals, cells, strict=True):
            for cell in row_cells:
                builder.store(broadcast(builder, builder.neg(total), LANES), cell)
        over_groups(add_products)
        store_strip(builder, cells, out, left)


def keep_mask_after(builder: Any, first_group: ir.Value, lanes: int) -> ir.Value:
    """For `store_strip`: zeros in the first chunk of groups, which overwrites the output, and then all bits set."""
    return broadcast(builder, builder.sext(builder.icmp_signed(">", first_group, _I64(0)), _I32), lanes)


def store_strip(
    builder: Any,
    cells: list[list[ir.Value]],
    out: ir.Value,
    first: ir.Value,
    to_int32: Callable[[ir.Value], ir.Value] = lambda sums: sums,
    keep_mask: ir.Value | None = None,
) -> None:
    """Write each row's registers to `out`, from offset `first` on. With `keep_mask`, add what is there already."""
    for row_number, row_cells in enumerate(cells):
        for column, cell in enumerate(row_cells):
            sums = to_int32(builder.load(cell))
            offset = builder.add(first, _I64(row_number * BLOCK + column * sums.type.count))
            pointer = pointer_at(builder, out, offset, sums.type)
            if keep_mask is not None:
                sums = builder.add(sums, builder.and_(builder.load(pointer, align=1), keep_mask))
            builder.store(sums, pointer, align=1)


def opaque(builder: Any, sums: ir.Value) -> ir.Value:
    """Pass `sums` through empty assembly. Otherwise LLVM regroups the additions and runs out of registers."""
    return builder.asm(ir.FunctionType(sums.type, [sums.type]), "", "=x,0", [sums], side_effect=True)


def tile_addresses(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, Any, Any, Any, Any]:
    """From `dot_tile`'s arguments: its rows, the rows to prefetch, the block, the number of groups and the output."""
    codes, rows, _, packed, _, _, out = signature.args[:7]
    width = builder.extract_value(context.make_array(codes)(context, builder, arguments[0]).shape, 1)
    starts, next_starts = (
        [
            address(context, builder, codes, arguments[0], builder.mul(row, width), _I32)
            for row in (builder.extract_value(numbers, at) for at in range(len(rows)))
        ]
        for numbers in arguments[1:3]
    )
    groups = builder.lshr(width, _I64(2))
    check_bounds(context, builder, packed, arguments[3], arguments[4], builder.mul(groups, _I64(BLOCK)))
    check_bounds(context, builder, out, arguments[6], _I64(0), len(rows) * BLOCK)
    block = address(context, builder, packed, arguments[3], arguments[4], _I32)
    return starts, next_starts, block, groups, address(context, builder, out, arguments[6], _I64(0), _I32)


@instruction
def dot_tile(types: Any, codes: Any, rows: Any, upcoming: Any, packed: Any, offset: Any, lanes: Any, out: Any) -> Any:
    """`out[i, lane]` = row `rows[i]` of the uint8 matrix `codes`, times that lane of a packed block.

    It may read up to a cache line past a row's end. `rows` is a tuple, as are the `upcoming` rows to prefetch. Only
    the first `lanes` lanes are sure to be written. The block starts at `offset` in the int32 array `packed`: for each
    group of four dimensions, four signed bytes from each of its 64 lanes.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        tile = builder, *tile_addresses(context, builder, signature, arguments)
        if emitter := {"avx2": _emit_word_tile, "dotprod": _emit_udot_tile}.get(INSTRUCTIONS):
            emitter(*tile, arguments[5])
            return
        if _COLUMNS * LANES < BLOCK:
            _emit_tile(*tile, arguments[5], _COLUMNS)
            return
        with builder.if_else(builder.icmp_signed(">", arguments[5], _I64(BLOCK - LANES))) as (wide, narrow):
            with wide:
                _emit_tile(*tile, _I64(BLOCK), _COLUMNS)
            with narrow:
                _emit_tile(*tile, arguments[5], 1)

    numbers = types.UniTuple(types.intp, len(rows))
    return types.none(codes, numbers, numbers, packed, types.intp, types.intp, out), emit
