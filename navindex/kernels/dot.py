"""Dot products of bytes and of 16-bit words, with the best instructions that the processor has.

Every instruction set gives the same integers.
"""

from functools import partial
from typing import Any

from llvmlite import ir

from navindex.kernels.compiler.jit import instruction
from navindex.kernels.compiler.target import INSTRUCTIONS
from navindex.kernels.vector import I8x64, I16x32, I32x16, U8x64, call_llvm, shuffle

LANES = {"avx512": 16, "avx2": 8}.get(INSTRUCTIONS, 4)  # The int32 lanes of a register.
_I8, _I16, _I32 = (ir.IntType(bits) for bits in (8, 16, 32))
SUMS = ir.VectorType(_I32, LANES)
WORDS = ir.VectorType(_I16, 2 * LANES)
BYTES = ir.VectorType(_I8, 4 * LANES)
_WIDE = ir.VectorType(_I32, WORDS.count)
_IS_ARM = INSTRUCTIONS in ("dotprod", "neon")


def all_words(value: int) -> ir.Constant:
    return WORDS([value] * WORDS.count)


def arm_dot(name: str, builder: Any, sums: ir.Value, left: ir.Value, right: ir.Value) -> ir.Value:
    """`sdot` or `udot`, wrapped in a function that enables the extension. Our backend inlines that function.

    Outside a worker numba assembles the code too, and would abort on a processor whose name LLVM does not know.
    """
    if name not in builder.module.globals:
        function = ir.Function(builder.module, ir.FunctionType(SUMS, [SUMS, BYTES, BYTES]), name)
        function.linkage = "internal"
        set.add(function.attributes, '"target-features"="+dotprod"')  # llvmlite's own `add` refuses it.
        inner = ir.IRBuilder(function.append_basic_block())
        inner.ret(call_llvm(inner, f"llvm.aarch64.neon.{name}.v4i32.v16i8", SUMS, *function.args))
    return builder.call(builder.module.globals[name], [sums, left, right])


_sdot = partial(arm_dot, "sdot")


def accumulate_bytes(builder: Any, sums: ir.Value, unsigned: ir.Value, signed: ir.Value) -> ir.Value:
    """One register: add to each int32 lane the products of its four bytes."""
    if INSTRUCTIONS == "avx512":
        operands = (builder.bitcast(value, SUMS) for value in (unsigned, signed))
        return call_llvm(builder, "llvm.x86.avx512.vpdpbusd.512", SUMS, sums, *operands)
    # AVX2's own byte product saturates on full-range codes, so even and odd bytes are multiplied as words.
    unsigned = builder.bitcast(unsigned, WORDS)
    signed = builder.bitcast(signed, WORDS)
    even = builder.and_(unsigned, all_words(255)), builder.ashr(builder.shl(signed, all_words(8)), all_words(8))
    odd = builder.lshr(unsigned, all_words(8)), builder.ashr(signed, all_words(8))
    for left, right in (even, odd):
        if INSTRUCTIONS == "avx2":
            sums = accumulate_words(builder, sums, left, right)
        else:  # A product fits a word.
            sums = _add_word_pairs(builder, sums, builder.mul(left, right))
    return sums


def _add_word_pairs(builder: Any, sums: ir.Value, words: ir.Value) -> ir.Value:
    if _IS_ARM:
        return builder.add(sums, call_llvm(builder, "llvm.aarch64.neon.saddlp.v4i32.v8i16", SUMS, words))
    return _add_pairs(builder, sums, builder.sext(words, _WIDE))


def _long_products(builder: Any, kind: ir.VectorType, left: ir.Value, right: ir.Value) -> list[ir.Value]:
    """ARM's products of two registers' lower halves and of their upper ones, in lanes of twice the width."""
    name = f"llvm.aarch64.neon.smull.v{kind.count}{kind.element}"
    halves = range(kind.count), range(kind.count, 2 * kind.count)
    return [call_llvm(builder, name, kind, *(shuffle(builder, v, v, half) for v in (left, right))) for half in halves]


def _add_pairs(builder: Any, sums: ir.Value, wide: ir.Value) -> ir.Value:
    return builder.add(sums, builder.add(*(shuffle(builder, wide, wide, range(i, _WIDE.count, 2)) for i in (0, 1))))


def accumulate_words(builder: Any, sums: ir.Value, left: ir.Value, right: ir.Value) -> ir.Value:
    if _IS_ARM:
        lower, upper = _long_products(builder, SUMS, left, right)
        return builder.add(sums, builder.add(lower, upper))
    if INSTRUCTIONS == "plain":
        return _add_pairs(builder, sums, builder.mul(builder.sext(left, _WIDE), builder.sext(right, _WIDE)))
    name = "llvm.x86.avx2.pmadd.wd" if INSTRUCTIONS == "avx2" else "llvm.x86.avx512.pmaddw.d.512"
    return builder.add(sums, call_llvm(builder, name, SUMS, left, right))


def _accumulate_nibbles(builder: Any, sums: ir.Value, codes: ir.Value, low: ir.Value, high: ir.Value) -> ir.Value:
    if _IS_ARM:
        return _accumulate_arm_nibbles(builder, sums, codes, low, high)
    lows, highs = _split_nibbles(builder, codes)
    return accumulate_bytes(builder, accumulate_bytes(builder, sums, lows, low), highs, high)


def _split_nibbles(builder: Any, codes: ir.Value) -> list[ir.Value]:
    """The low nibbles and the high ones, as bytes."""
    words = builder.bitcast(codes, WORDS)
    halves = words, builder.lshr(words, all_words(4))
    return [builder.bitcast(builder.and_(half, all_words(0x0F0F)), BYTES) for half in halves]


def _dot_nibbles_with_avx2(builder: Any, sums: ir.Value, *operands: ir.Value) -> ir.Value:
    """Nibbles are too small to saturate the byte product, and the products of a whole line add up in 16 bits."""
    words = WORDS(None)
    for start in (0, BYTES.count):
        codes, *levels = (shuffle(builder, one, one, range(start, start + BYTES.count)) for one in operands)
        for pair in zip(_split_nibbles(builder, codes), levels, strict=True):
            words = builder.add(words, call_llvm(builder, "llvm.x86.avx2.pmadd.ub.sw", WORDS, *pair))
    running = accumulate_words(builder, shuffle(builder, sums, sums, range(LANES)), words, all_words(1))
    return shuffle(builder, running, SUMS(None), [min(lane, LANES) for lane in range(16)])


def _accumulate_arm_nibbles(builder: Any, sums: ir.Value, codes: ir.Value, low: ir.Value, high: ir.Value) -> ir.Value:
    """A nibble is a signed byte as it stands, and two of its products fit a word."""
    lows = builder.and_(codes, BYTES([15] * BYTES.count)), low
    highs = builder.lshr(codes, BYTES([4] * BYTES.count)), high
    if INSTRUCTIONS == "dotprod":
        return _sdot(builder, _sdot(builder, sums, *lows), *highs)
    for both in zip(_long_products(builder, WORDS, *lows), _long_products(builder, WORDS, *highs), strict=True):
        sums = _add_word_pairs(builder, sums, builder.add(*both))
    return sums


def _by_register(builder: Any, accumulate: Any, sums: ir.Value, *operands: ir.Value) -> ir.Value:
    """Apply `accumulate` to 64 bytes. With narrow registers the sums gather in the first one."""
    running = shuffle(builder, sums, sums, range(LANES))
    lanes = operands[0].type.count
    size = lanes * BYTES.count // 64
    for start in range(0, lanes, size):
        parts = (shuffle(builder, operand, operand, range(start, start + size)) for operand in operands)
        running = accumulate(builder, running, *parts)
    return shuffle(builder, running, SUMS(None), [min(lane, LANES) for lane in range(16)])


def _dot_bytes_with_sdot(builder: Any, sums: ir.Value, unsigned: ir.Value, signed: ir.Value) -> ir.Value:
    """`sdot` takes signed bytes, and u·s = (u - 128)·s - (-128)·s. Rows that meet one query share the last term."""
    top_bits = unsigned.type([-128] * unsigned.type.count)
    shifted = _by_register(builder, _sdot, sums, builder.xor(unsigned, top_bits), signed)
    return builder.sub(shifted, _by_register(builder, _sdot, sums.type(None), top_bits, signed))


def _signature(types: Any, *operands: Any) -> Any:
    return types.of(I32x16)(*map(types.of, (I32x16, *operands)))


@instruction
def dot_bytes(types: Any, sums: Any, unsigned: Any, signed: Any) -> Any:
    """Add 64 products to `sums`, which must have started at zero. Only the total of its lanes has a meaning."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
        if INSTRUCTIONS == "dotprod":
            return _dot_bytes_with_sdot(builder, *arguments)
        return _by_register(builder, accumulate_bytes, *arguments)

    return _signature(types, U8x64, I8x64), emit


@instruction
def dot_nibbles(types: Any, sums: Any, codes: Any, low: Any, high: Any) -> Any:
    """Like `dot_bytes`, for the low nibbles of `codes` times `low` and the high ones times `high`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
        if INSTRUCTIONS == "avx2":
            return _dot_nibbles_with_avx2(builder, *arguments)
        return _by_register(builder, _accumulate_nibbles, *arguments)

    return _signature(types, U8x64, I8x64, I8x64), emit


@instruction
def dot_words(types: Any, sums: Any, left: Any, right: Any) -> Any:
    """Like `dot_bytes`, for 32 products of signed words."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
        return _by_register(builder, accumulate_words, *arguments)

    return _signature(types, I16x32, I16x32), emit
