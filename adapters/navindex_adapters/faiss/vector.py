"""Stand-ins for FAISS's C++ vectors, such as `index.id_map`, `index.codes` and `writer.data`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from navindex_adapters.faiss.arguments import as_integer
from navindex_adapters.faiss.errors import ArgumentError
from navindex_adapters.faiss.real import is_real, real_bases, real_faiss

_CPP_METHODS = ("byte_size", "clear", "data", "push_back", "resize", "swap")


class GrowingArray:
    """An array to which rows are appended in amortised constant time. It takes over the array that it is given."""

    __slots__ = ("_buffer", "_size")

    def __init__(self, values: np.ndarray) -> None:
        self._buffer = values
        self._size = len(values)

    def size(self) -> int:
        """The number of rows."""
        return self._size

    def view(self) -> np.ndarray:
        """The rows, not copied."""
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


class _Vector:
    """A vector that is read without the real FAISS. Its other C++ methods move it there for good."""

    dtype: np.dtype

    def size(self) -> int:
        """The number of entries."""
        return self.in_faiss().size() if self._is_in_faiss() else self._count()

    def at(self, position: int) -> int:
        """The entry at `position`."""
        if self._is_in_faiss():
            return self.in_faiss().at(position)
        if not 0 <= (position := as_integer(position, "position")) < self._count():
            raise RuntimeError(f"index {position} out of range [0, {self._count()})")
        return int(self.read(position, position + 1)[0])

    def read(self, start: int, stop: int) -> np.ndarray:
        """A copy of the entries from `start` up to `stop`, of a vector that has not moved."""
        raise NotImplementedError

    def in_faiss(self) -> Any:
        """The C++ vector, which holds the entries from now on."""
        raise NotImplementedError

    def _is_in_faiss(self) -> bool:
        raise NotImplementedError

    def _count(self) -> int:
        raise NotImplementedError

    def __getattr__(self, name: str) -> Any:
        if name == "this":
            self.this = self.in_faiss().this  # SWIG only borrows it, so it has to be kept.
            return self.this
        if name not in _CPP_METHODS:
            raise AttributeError(f"a vector has no attribute {name!r}; vector_to_array makes an array of it")
        return lambda *args: getattr(self.in_faiss(), name)(*args)


class IndexVector(_Vector):
    """The attribute `name` of an index. `count` and `read` give its entries; changing it hands the index over."""

    def __init__(
        self, index: Any, name: str, dtype: DTypeLike, count: Callable[[], int], read: Callable[[int, int], np.ndarray]
    ) -> None:
        self.dtype = np.dtype(dtype)
        self._index = index
        self._name = name
        self._count_entries = count
        self._read_entries = read

    def read(self, start: int, stop: int) -> np.ndarray:
        return self._read_entries(start, stop)

    def in_faiss(self) -> Any:
        return getattr(self._index._hand_over(f"Changing {self._name}"), self._name)

    def _is_in_faiss(self) -> bool:
        return is_real(self._index)

    def _count(self) -> int:
        return self._count_entries()


class ByteVector(_Vector):
    """The `data` of a `VectorIOWriter` or a `VectorIOReader`."""

    dtype = np.dtype(np.uint8)

    def __init__(self) -> None:
        self._bytes = GrowingArray(np.empty(0, np.uint8))
        self._real: Any = None

    def view(self) -> np.ndarray:
        """The bytes, not copied. The view is valid until the size changes."""
        if self._real is None or not self._real.size():
            return self._bytes.view()
        return real_faiss().rev_swig_ptr(self._real.data(), self._real.size())

    def extend(self, values: np.ndarray) -> None:
        """Append copies of `values`."""
        if self._real is None:
            self._bytes.extend(values)
        else:
            start = self._real.size()
            self._real.resize(start + len(values))
            self.view()[start:] = values

    def clear(self) -> None:
        """Remove all bytes."""
        self._bytes = GrowingArray(np.empty(0, np.uint8))
        if self._real is not None:
            self._real.clear()

    def swap(self, other: Any) -> None:
        """Exchange the bytes with those of another vector, ours or FAISS's, without copying them."""
        if isinstance(other, ByteVector) and self._real is None and other._real is None:
            self._bytes, other._bytes = other._bytes, self._bytes
        else:
            self.in_faiss().swap(other)

    def read(self, start: int, stop: int) -> np.ndarray:
        return self.view()[start:stop].copy()

    def in_faiss(self) -> Any:
        if self._real is None:
            self._real = real_faiss("A C++ vector").UInt8Vector()
            values = self._bytes.view()
            self.clear()
            self.extend(values)
        return self._real

    def _is_in_faiss(self) -> bool:
        return self._real is not None

    def _count(self) -> int:
        return self._bytes.size()


def vector_to_array(vector: Any) -> np.ndarray:
    """Copy `index.id_map`, `index.codes`, `writer.data` or any of FAISS's vectors into an array."""
    if not isinstance(vector, _Vector):
        return _faiss_of(vector).vector_to_array(vector)
    return real_faiss().vector_to_array(vector.in_faiss()) if vector._is_in_faiss() else vector.read(0, vector.size())


def copy_array_to_vector(a: np.ndarray, v: Any) -> None:
    """Replace the entries of the vector `v` by those of the 1-D array `a`. A vector of an index hands that over."""
    if not isinstance(v, _Vector):
        _faiss_of(v).copy_array_to_vector(a, v)
        return
    if a.ndim != 1:
        raise ValueError(f"expected an array of shape (n,), got {a.shape}")
    if a.dtype != v.dtype:
        raise ArgumentError(f"cannot copy a {a.dtype} array to a vector of {v.dtype}")
    if isinstance(v, ByteVector):
        v.clear()
        v.extend(a)
    else:
        vector = v.in_faiss()
        real_faiss().copy_array_to_vector(a, vector)


def _faiss_of(vector: Any) -> Any:
    if not real_bases(type(vector)):
        raise TypeError(f"expected a vector such as index.id_map or index.codes, got {type(vector).__name__}")
    return real_faiss()
