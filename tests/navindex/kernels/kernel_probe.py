"""Run by test_paths.py under each processor setting: checks every product against numpy, and names the path."""

import numpy as np

from navindex.kernels.compiler.jit import kernel
from navindex.kernels.compiler.target import INSTRUCTIONS
from navindex.kernels.dot import dot_bytes, dot_nibbles, dot_words
from navindex.kernels.tile import dot_tile
from navindex.kernels.vector import I8x64, I16x32, I32x16, U8x64, load, splat, store, total, totals, transpose_16


@kernel
def products(unsigned, signed, packed, lanes, out):
    plain = nibbles = splat(I32x16, 0)
    for axis in range(0, unsigned.shape[1], 64):
        codes, low, high = load(U8x64, unsigned[0], axis), load(I8x64, signed[0], axis), load(I8x64, signed[1], axis)
        plain, nibbles = dot_bytes(plain, codes, low), dot_nibbles(nibbles, codes, low, high)
    store(out[7], 0, totals(plain, nibbles, nibbles + nibbles, plain - nibbles))
    out[7, 4] = total(plain)
    dot_tile(unsigned, (5, 4, 3, 2, 1, 0), (0, 0, 0, 0, 0, 0), packed, 0, lanes, out)
    dot_tile(unsigned, (2,), (2,), packed, 0, lanes, out[6])


@kernel
def tiles(unsigned, packed, out):
    dot_tile(unsigned, (0, 1, 2, 3, 4, 5), (0, 0, 0, 0, 0, 0), packed, 0, 64, out)
    dot_tile(unsigned, (5,), (5,), packed, 0, 64, out[6])


@kernel
def word_product(words, square, mirrored):
    transpose_16(square, 3, 20, mirrored, 0, 16)
    return total(dot_words(splat(I32x16, 0), load(I16x32, words, 0), load(I16x32, words, 32)))


random = np.random.default_rng(0)
for low, high, lanes in ((0, 256, 64), (254, 256, 49), (0, 256, 1), (0, 256, 17), (0, 256, 48)):
    for least, most in ((-128, 128), (-128, -126), (126, 128)):
        unsigned = random.integers(low, high, (6, 320)).astype(np.uint8)
        signed = random.integers(least, most, (64, 320)).astype(np.int8)
        out = np.zeros((8, 64), np.int32)
        products(unsigned, signed, signed.view(np.int32).T.copy().ravel(), lanes, out)
        expected = unsigned.astype(int) @ signed.astype(int).T
        plain, nibbles = (
            expected[0, 0],
            (unsigned[0] & 15) @ signed[0].astype(int) + (unsigned[0] >> 4) @ signed[1].astype(int),
        )
        assert np.array_equal(out[:7, :lanes], expected[[5, 4, 3, 2, 1, 0, 2], :lanes])
        assert out[7, :5].tolist() == [plain, nibbles, 2 * nibbles, plain - nibbles, plain]
for width in (4, 36, 252, 256, 260, 516, 65_536):
    for least, most in ((0, 256), (255, 256)):  # The second gives the largest sums there are.
        unsigned = random.integers(least, most, (6 + 64, width)).astype(np.uint8)  # Tiles read past a row's end.
        signed = (127 - random.integers(least, most, (64, width))).astype(np.int8)
        out = np.full((7, 64), -1, np.int32)
        tiles(unsigned, signed.view(np.int32).T.copy().ravel(), out)
        assert np.array_equal(out, unsigned[[0, 1, 2, 3, 4, 5, 5]].astype(int) @ signed.astype(int).T)
words, square = random.integers(-8000, 8000, (2, 32), np.int16), np.arange(320, dtype=np.int32).reshape(16, 20)
words[:, 5], mirrored = (32_767, -32_767), np.empty((16, 16), np.int32)
assert word_product(words, square, mirrored) == words[0].astype(int) @ words[1].astype(int)
extremes = np.full((2, 32), -32_768, np.int16)
extremes[1, 1:] = 0
assert word_product(extremes, square, mirrored) == 2**30
assert np.array_equal(mirrored, square[:, 3:19].T)
print(INSTRUCTIONS)
