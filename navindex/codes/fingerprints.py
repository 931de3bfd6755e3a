"""Hashes of the stored rows, which show for most queries that they are not one of them.

Under `l2` a fingerprint is a hash of a vector's bits. Under cosine a copy of a row may have any length, and so differs
from the row in its last bits once both are normalised. The values are therefore rounded to a grid first, and a query
with a value that close to the middle of two grid points may be any row.
"""

import math

import numpy as np

from navindex.kernels.arrays import Float32Matrix, Int32Array
from navindex.kernels.bits import float_to_bits
from navindex.kernels.compiler.jit import Use, inline, kernel_for, subroutine

_RELATIVE_ROUNDING = 1e-6  # Eight units in the last place of a float32. Scaling and normalising a row take three.
_ABSOLUTE_ROUNDING = 1e-9  # For values that underflowed on the way.
_GRID_POINTS = 4096  # In a length of √d, so that under 1% of queries have a value that is too close to call.
_GRID_OFFSET = 0.382  # Keeps zeros and other round numbers away from the middles.
_SLOTS_PER_ROW = 32  # At least. So at most 3% of other queries seem to be rows.


@subroutine
def _fingerprint(vectors: np.ndarray, row: int, is_cosine: bool) -> tuple[int, bool]:
    """A 31-bit hash of `vectors[row]`, and whether every copy of that vector has the same one."""
    d = vectors.shape[1]
    grid = _GRID_POINTS / math.sqrt(d)
    total = np.uint32(0)
    close_calls = np.uint32(0)
    for axis in range(d):
        value = np.float64(vectors[row, axis])
        if is_cosine:
            scaled = value * grid + _GRID_OFFSET
            rounding = (abs(value) * _RELATIVE_ROUNDING + _ABSOLUTE_ROUNDING) * grid
            value = np.rint(scaled)
            close_calls = np.uint32(close_calls + (abs(scaled - value) + rounding >= 0.5))
        bits = np.uint32(float_to_bits(value + 0.0))  # Adding 0 turns -0.0 into 0.0.
        total = np.uint32(total + _mix(np.uint32(_mix(bits) + np.uint32(axis))))
    return np.int64(total) >> 1, close_calls == 0  # type: ignore[return-value]


@inline
def _mix(bits: np.uint32) -> np.uint32:
    product = np.uint32(np.uint32(bits ^ (bits >> np.uint32(16))) * np.uint32(0x85EBCA6B))
    return np.uint32(product ^ (product >> np.uint32(13)))


@kernel_for(Use.BUILD)
def write_fingerprints(rows: Float32Matrix, row_of: Int32Array, is_cosine: bool, out: Int32Array) -> None:
    for place in range(len(row_of)):
        out[place] = _fingerprint(rows, row_of[place], is_cosine)[0]


def fingerprint_set(fingerprints: np.ndarray) -> np.ndarray:
    """A Bloom filter with one hash function, as bytes. Of no fingerprints it is one that every query passes."""
    slots = np.full(1 << (_SLOTS_PER_ROW * len(fingerprints) + 7).bit_length(), not len(fingerprints))
    slots[fingerprints & min(len(slots) - 1, 2**31 - 1)] = True
    return np.packbits(slots, bitorder="little")


@inline
def may_be_stored(known: np.ndarray, vectors: np.ndarray, row: int, is_cosine: bool) -> bool:
    """False only if `vectors[row]`, normalised under cosine, is no copy of a row in the `fingerprint_set` `known`."""
    fingerprint, is_sure = _fingerprint(vectors, row, is_cosine)
    return not is_sure or (known[(fingerprint >> 3) & (len(known) - 1)] >> (fingerprint & 7)) & 1 != 0
