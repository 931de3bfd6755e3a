"""Measure what one core of this machine can do at most.

The sweep is bound by 8-bit multiplications, timed here in its own tile on rows
that stay in cache. A search is bound by reads of cache lines from random places.
"""

import argparse
import statistics

import numpy as np

from navindex.cli.program import positive
from navindex.kernels.arrays import Int32Array, Int32Matrix, UInt8Matrix
from navindex.kernels.compiler.jit import kernel
from navindex.kernels.compiler.target import INSTRUCTIONS
from navindex.kernels.tile import BLOCK, TILE_ROWS, dot_tile
from navindex.kernels.vector import peek, prefetch
from navindex.runtime.memory import CACHE_LINE, aligned_zeros
from navindex_eval.workloads.timing import time_interleaved

_WIDTH = 256  # A tile of such rows fits in the first-level cache.
_TILES = 100_000  # This and _READS make a round long beside the clock's noise.
_READS = 1_000_000
_PREFETCH_DISTANCE = 64  # More lines than a core can have in flight.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--megabytes", type=positive, default=256, metavar="N", help="to read from (default: 256)")
    parser.add_argument("--repeats", type=positive, default=9, metavar="N", help="rounds of timing (default: 9)")


def run(args: argparse.Namespace) -> int:
    rows = aligned_zeros((TILE_ROWS, _WIDTH), np.uint8)
    packed = aligned_zeros(BLOCK * _WIDTH // 4, np.int32)
    products = aligned_zeros((TILE_ROWS, BLOCK), np.int32)
    memory = aligned_zeros(args.megabytes << 20, np.uint8)
    lines = np.random.default_rng(0).permutation(len(memory) // CACHE_LINE)[:_READS]
    following = np.roll(lines, -1).astype(np.int32)
    words = memory.view(np.int32)
    words[lines * (CACHE_LINE // 4)] = following
    jobs = [
        lambda: _multiply(rows, packed, products),
        lambda: _read_prefetched(words, following),
        lambda: _read_dependent(words, int(lines[0]), len(lines)),
    ]
    tile, ahead, in_turn = map(statistics.median, time_interleaved(jobs, 1, args.repeats))
    print(
        f"8-bit multiplications a nanosecond ({INSTRUCTIONS}): {_TILES * TILE_ROWS * BLOCK * _WIDTH / tile / 1e9:.1f}"
    )
    print(f"nanoseconds a random cache line, asked for well ahead: {1e9 * ahead / len(lines):.1f}")
    print(f"nanoseconds a random cache line, one after another: {1e9 * in_turn / len(lines):.1f}")
    return 0


@kernel
def _multiply(rows: UInt8Matrix, packed: Int32Array, products: Int32Matrix) -> None:
    for _ in range(_TILES):
        dot_tile(rows, (0, 1, 2, 3, 4, 5), (0, 1, 2, 3, 4, 5), packed, 0, BLOCK, products)


@kernel
def _read_prefetched(words: Int32Array, lines: Int32Array) -> int:
    total = 0
    for place in range(len(lines)):
        prefetch(words, peek(lines, min(place + _PREFETCH_DISTANCE, len(lines) - 1)) * (CACHE_LINE // 4))
        total += peek(words, peek(lines, place) * (CACHE_LINE // 4))
    return total


@kernel
def _read_dependent(words: Int32Array, line: int, count: int) -> int:
    """Each cache line holds the number of the next, so no read can start before the last has ended."""
    for _ in range(count):
        line = peek(words, line * (CACHE_LINE // 4))
    return line
