"""The matrix product of int8 codes: a few rows at a time against a packed block of 64 lanes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import product
from typing import Any

from llvmlite import ir

from navindex.kernels.compiler.jit import instruction
from navindex.kernels.compiler.target import INSTRUCTIONS
from navindex.kernels.dot import BYTES, LANES, SUMS, WORDS, accumulate_bytes, accumulate_words, all_words, arm_dot
from navindex.kernels.vector import address, broadcast, call_llvm, check_bounds, emit_prefetch, shuffle

BLOCK = 64  # Targets in a tile.
TILE_ROWS = 6  # With their strips of lanes, as many as the registers hold.
GROUPS_A_LINE = 16  # A group is four bytes of a row.
_STRETCH = 64  # Groups. The products of so many, times 256, fit an int32.
# The rows by registers of a tile that fit in the register file at once.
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
def _line_by_line(builder: Any, upcoming: list[ir.Value], groups: ir.Value) -> Iterator[ir.Value]:
    """A loop over groups. Spread over it, the next tile's cache misses hide behind the arithmetic."""
    with rolled_loop(builder, _I64(0), groups, GROUPS_A_LINE) as start:
        for row in upcoming:
            emit_prefetch(builder, pointer_at(builder, row, start, _I8))
        with rolled_loop(builder, start, at_most(builder, builder.add(start, _I64(GROUPS_A_LINE)), groups), 1) as group:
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
    """The first `lanes` lanes, in strips that are `registers` wide."""
    for top in range(0, len(rows), _ROWS):
        band = rows[top : top + _ROWS]
        cells = [[on_stack(builder, SUMS) for _ in range(registers)] for _ in band]
        with rolled_loop(builder, _I64(0), lanes, registers * LANES) as left:
            for cell in (cell for row in cells for cell in row):
                builder.store(SUMS(None), cell)
            with _line_by_line(builder, upcoming[top : top + _ROWS], groups) as group:
                first = builder.add(builder.mul(group, _I64(BLOCK)), left)
                places = (builder.add(first, _I64(column * LANES)) for column in range(registers))
                columns = [builder.load(pointer_at(builder, packed, place, BYTES), align=1) for place in places]
                for row, row_cells in zip(band, cells, strict=True):
                    four_bytes = broadcast(builder, builder.load(pointer_at(builder, row, group, _I32), align=1), LANES)
                    for cell, column in zip(row_cells, columns, strict=True):
                        builder.store(accumulate_bytes(builder, builder.load(cell), four_bytes, column), cell)
            _store_strip(builder, cells, out, builder.add(left, _I64(top * BLOCK)))


def _emit_word_tile(
    builder: Any,
    rows: list[ir.Value],
    upcoming: list[ir.Value],
    packed: ir.Value,
    groups: ir.Value,
    out: ir.Value,
    lanes: ir.Value,
) -> None:
    """AVX2 multiplies words. A stretch of the rows is widened once, and serves all strips.

    A lane's bytes are moved to the top of their words, which takes one step each, so a stretch's sums are 256 times
    too large.
    """
    registers = _COLUMNS if len(rows) > 1 else BLOCK // LANES
    widened = on_stack(builder, SUMS, size=2 * len(rows) * _STRETCH // LANES)
    widened = builder.bitcast(widened, _I32.as_pointer())
    cells = [[on_stack(builder, SUMS) for _ in range(registers)] for _ in rows]

    def words_at(line: int, odd: int, group: ir.Value, pointee: ir.Type) -> ir.Value:
        return pointer_at(builder, widened, builder.add(group, _I64((2 * line + odd) * _STRETCH)), pointee)

    with rolled_loop(builder, _I64(0), groups, _STRETCH) as first:
        count = at_most(builder, builder.sub(groups, first), _I64(_STRETCH))
        kept = broadcast(builder, builder.sext(builder.icmp_signed(">", first, _I64(0)), _I32), LANES)
        with rolled_loop(builder, _I64(0), count, LANES) as group:
            for line, row in enumerate(rows):
                pairs = builder.load(pointer_at(builder, row, builder.add(first, group), WORDS), align=1)
                builder.store(builder.and_(pairs, all_words(255)), words_at(line, 0, group, WORDS))
                builder.store(builder.lshr(pairs, all_words(8)), words_at(line, 1, group, WORDS))
        with rolled_loop(builder, _I64(0), lanes, registers * LANES) as left:
            for cell in (cell for row in cells for cell in row):
                builder.store(SUMS(None), cell)
            with _line_by_line(builder, [builder.gep(row, [first]) for row in upcoming], count) as group:
                start = builder.add(builder.mul(builder.add(first, group), _I64(BLOCK)), left)
                for odd in (0, 1):
                    places = (builder.add(start, _I64(column * LANES)) for column in range(registers))
                    columns = [builder.load(pointer_at(builder, packed, place, WORDS), align=1) for place in places]
                    columns = [
                        builder.and_(c, all_words(-256)) if odd else builder.shl(c, all_words(8)) for c in columns
                    ]
                    for line, row_cells in enumerate(cells):
                        two_words = broadcast(builder, builder.load(words_at(line, odd, group, _I32)), LANES)
                        two_words = builder.bitcast(two_words, WORDS)
                        for cell, column in zip(row_cells, columns, strict=True):
                            sums = accumulate_words(builder, builder.load(cell), two_words, column)
                            builder.store(in_order(builder, sums), cell)
            for line, row_cells in enumerate(cells):
                for column, cell in enumerate(row_cells):
                    place = pointer_at(builder, out, builder.add(left, _I64(line * BLOCK + column * LANES)), SUMS)
                    sums = builder.ashr(builder.load(cell), SUMS([8] * LANES))
                    builder.store(builder.add(sums, builder.and_(builder.load(place, align=1), kept)), place, align=1)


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
    excesses = [on_stack(builder, SUMS) for _ in rows]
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

    def add_excesses(group: ir.Value, parts: list[ir.Value], count: int) -> None:
        for excess, part in zip(excesses, parts, strict=True):
            add(excess, top_bits, part)

    def add_products(group: ir.Value, parts: list[ir.Value], count: int) -> None:
        first = builder.add(builder.mul(group, _I64(BLOCK)), left)
        for lane, column in product(range(count), range(registers)):
            place = builder.add(first, _I64(lane * BLOCK + column * LANES))
            raised = builder.xor(builder.load(pointer_at(builder, packed, place, BYTES), align=1), top_bits)
            for part, row_cells in zip(parts, cells, strict=True):
                add(row_cells[column], raised, shuffle(builder, part, part, [lane] * LANES))

    for excess in excesses:
        builder.store(SUMS(None), excess)
    over_groups(add_excesses)
    totals = [call_llvm(builder, "llvm.vector.reduce.add.v4i32", _I32, builder.load(excess)) for excess in excesses]
    with rolled_loop(builder, _I64(0), lanes, registers * LANES) as left:
        # Each strip asks for its share of the next tile's cache lines.
        share = builder.mul(builder.udiv(left, _I64(registers * LANES)), _I64(GROUPS_A_LINE))
        stride = BLOCK // (registers * LANES) * GROUPS_A_LINE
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
        _store_strip(builder, cells, out, left)


def _store_strip(builder: Any, cells: list[list[ir.Value]], out: ir.Value, first: ir.Value) -> None:
    for line, row_cells in enumerate(cells):
        for column, cell in enumerate(row_cells):
            place = builder.add(first, _I64(line * BLOCK + column * LANES))
            builder.store(builder.load(cell), pointer_at(builder, out, place, SUMS), align=1)


def in_order(builder: Any, sums: ir.Value) -> ir.Value:
    """`sums`, hidden from LLVM, which would regroup the additions and run out of registers."""
    return builder.asm(ir.FunctionType(sums.type, [sums.type]), "", "=x,0", [sums], side_effect=True)


def tile_addresses(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, Any, Any, Any, Any]:
    """From the arguments of `dot_tile`: its rows, the upcoming ones, the block, its groups and the result."""
    codes, rows, _, packed, _, _, out = signature.args[:7]
    width = builder.extract_value(context.make_array(codes)(context, builder, arguments[0]).shape, 1)
    starts, next_starts = (
        [
            address(context, builder, codes, arguments[0], builder.mul(row, width), _I32)
            for row in (builder.extract_value(numbers, place) for place in range(len(rows)))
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
        if special := {"avx2": _emit_word_tile, "dotprod": _emit_udot_tile}.get(INSTRUCTIONS):
            special(*tile, arguments[5])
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
