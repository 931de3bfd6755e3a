"""A fixed rotation that spreads each axis over many, in d log d steps."""

import numpy as np

from navindex.kernels.compiler.jit import inline, subroutine

_SCRAMBLE = 0x9E3779B1  # Its multiples give signs with no pattern that data is likely to share.


@subroutine
def rotate(vector: np.ndarray, d: int) -> None:
    """Hadamard transforms of the first and of the last axes, which between them hold all `d`."""
    size = 1
    while 2 * size <= d:
        size *= 2
    _transform(vector[:size])
    if size < d:
        _transform(vector[d - size : d])


@inline
def _transform(values: np.ndarray) -> None:
    scale = 1 / np.sqrt(len(values))
    for axis in range(len(values)):
        values[axis] *= -scale if (axis * axis * _SCRAMBLE >> 20) & 1 else scale
    half = 1
    while half < len(values):
        for start in range(0, len(values), 2 * half):
            for axis in range(start, start + half):
                low = values[axis]
                high = values[axis + half]
                values[axis] = low + high
                values[axis + half] = low - high
        half *= 2
