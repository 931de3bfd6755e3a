"""The stand-in for FAISS's C++ vectors, such as `id_map` and `codes`."""

import numpy as np

from navindex_adapters.faiss.arguments import as_integer


class Vector:
    """An array that grows at its end in constant time a row. It takes over the array that it is given."""

    __slots__ = ("_buffer", "_size")

    def __init__(self, values: np.ndarray) -> None:
        self._buffer = values
        self._size = len(values)

    def size(self) -> int:
        """The number of entries."""
        return self._size

    def at(self, position: int) -> int:
        """The entry at `position`."""
        if not 0 <= as_integer(position, "position") < self._size:
            raise RuntimeError(f"index {position} out of range [0, {self._size})")
        return int(self._buffer[position])

    def view(self) -> np.ndarray:
        """The entries, not copied."""
        return self._buffer[: self._size]

    def extend(self, values: np.ndarray) -> None:
        """Append copies of `values`."""
        size = self._size + len(values)
        if size > len(self._buffer):
            grown = np.empty((max(size, 2 * self._size), *self._buffer.shape[1:]), self._buffer.dtype)
            grown[: self._size] = self.view()
            self._buffer = grown
        self._buffer[self._size : size] = values
        self._size = size


def vector_to_array(vector: Vector) -> np.ndarray:
    """A copy of `index.id_map`, `index.codes` or `writer.data` as an array."""
    if not isinstance(vector, Vector):
        raise TypeError(f"expected a vector such as index.id_map or index.codes, got {type(vector).__name__}")
    return vector.view().copy()
