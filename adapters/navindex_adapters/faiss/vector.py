"""The stand-in for FAISS's C++ vectors, such as `id_map` and `codes`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from navindex_adapters.faiss.arguments import as_integer
from navindex_adapters.faiss.errors import ArgumentError
from navindex_adapters.faiss.real import is_real, real_bases, real_faiss

_CPP_METHODS = ("byte_size", "clear", "data", "push_back", "resize", "swap")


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
        return _entry(self.view(), position)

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

    def clear(self) -> None:
        """Remove all entries."""
        self._size = 0


class Field:
    """A vector that is part of an index. Reading it is ours; anything else hands the index over to the real FAISS."""

    __slots__ = ("_index", "_name", "_read", "this")

    def __init__(self, index: Any, name: str, read: Callable[[], np.ndarray]) -> None:
        self._index = index
        self._name = name
        self._read = read

    def size(self) -> int:
        """The number of entries."""
        return self.in_faiss().size() if is_real(self._index) else len(self._read())

    def at(self, position: int) -> int:
        """The entry at `position`."""
        return self.in_faiss().at(position) if is_real(self._index) else _entry(self._read(), position)

    def view(self) -> np.ndarray:
        """The entries, which the caller must not change."""
        return real_faiss().vector_to_array(self.in_faiss()) if is_real(self._index) else self._read()

    def in_faiss(self) -> Any:
        """The C++ vector."""
        return getattr(self._index._hand_over(f"Changing {self._name}"), self._name)

    def __getattr__(self, name: str) -> Any:
        if name == "this":
            self.this = self.in_faiss().this  # SWIG only borrows it, so it has to be kept.
            return self.this
        if name not in _CPP_METHODS:
            raise AttributeError(f"{self._name} has no attribute {name!r}; vector_to_array makes an array of it")
        return lambda *args: getattr(self.in_faiss(), name)(*args)


def _entry(values: np.ndarray, position: int) -> int:
    if not 0 <= as_integer(position, "position") < len(values):
        raise RuntimeError(f"index {position} out of range [0, {len(values)})")
    return int(values[position])


def vector_to_array(vector: Any) -> np.ndarray:
    """A copy of `index.id_map`, `index.codes`, `writer.data` or any of FAISS's vectors as an array."""
    if isinstance(vector, Vector | Field):
        return vector.view().copy()
    return _faiss_of(vector).vector_to_array(vector)


def copy_array_to_vector(a: np.ndarray, v: Any) -> None:
    """Replace the entries of a vector by those of a 1-D array of its type."""
    if not isinstance(v, Vector | Field):
        _faiss_of(v).copy_array_to_vector(a, v)
        return
    if a.ndim != 1:
        raise ValueError(f"expected an array of shape (n,), got {a.shape}")
    if a.dtype != (dtype := v.view().dtype):
        raise ArgumentError(f"cannot copy a {a.dtype} array to a vector of {dtype}")
    if isinstance(v, Field):
        vector = v.in_faiss()
        real_faiss().copy_array_to_vector(a, vector)
    else:
        v.clear()
        v.extend(a)


def _faiss_of(vector: Any) -> Any:
    if not real_bases(type(vector)):
        raise TypeError(f"expected a vector such as index.id_map or index.codes, got {type(vector).__name__}")
    return real_faiss()
