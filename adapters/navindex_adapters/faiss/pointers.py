"""FAISS's raw pointers. Ours keep their array alive and know its size."""

from collections.abc import Callable
from typing import Any

import numpy as np

from navindex_adapters.faiss.arguments import as_integer
from navindex_adapters.faiss.real import real_faiss
from navindex_adapters.faiss.swig import SwigArgument


class Pointer(SwigArgument):
    """The start of an array. `in_faiss` gives the pointer for C++, where that is not the array's own."""

    def __init__(self, values: np.ndarray, in_faiss: Callable[[], Any] | None = None) -> None:
        self.values = values.reshape(-1)
        self._in_faiss = in_faiss

    @property
    def this(self) -> Any:
        return self._real_counterpart()

    def _make_counterpart(self, faiss: Any) -> Any:
        return faiss.swig_ptr(self.values) if self._in_faiss is None else self._in_faiss()

    def __int__(self) -> int:
        return self.values.ctypes.data


def swig_ptr(a: Any) -> Any:
    """A pointer to a C-contiguous array, for our calls and for FAISS's."""
    if isinstance(a, bytes | bytearray):
        return real_faiss("A pointer to bytes").swig_ptr(a)
    if not isinstance(a, np.ndarray):
        raise ValueError(f"swig_ptr takes a numpy array, got {type(a).__name__}")
    if not a.flags.c_contiguous:
        raise ValueError("the array is not C-contiguous; np.ascontiguousarray makes such a copy")
    if a.dtype.kind not in "biuf" or not a.dtype.isnative:
        raise ValueError(f"there is no pointer to values of type {a.dtype}")
    return Pointer(np.asarray(a))


def rev_swig_ptr(pointer: Any, size: int) -> np.ndarray:
    """The `size` values at one of our pointers or FAISS's, not copied."""
    count = as_integer(size, "size")
    if not isinstance(pointer, Pointer):
        if type(pointer).__name__ != "SwigPyObject" and pointer is not None:
            raise TypeError(f"expected a pointer, got {type(pointer).__name__}; swig_ptr(array) makes one")
        return real_faiss().rev_swig_ptr(pointer, count)
    if not 0 <= count <= len(pointer.values):
        raise ValueError(f"cannot take {count:,} values from a pointer to {len(pointer.values):,}")
    return pointer.values[:count]


def array_at(pointer: Any, dtype: Any, *shape: int) -> np.ndarray:
    """The array of this type and shape at `pointer`, not copied."""
    values = rev_swig_ptr(pointer, int(np.prod([as_integer(size, "a count") for size in shape])))
    if values.dtype != dtype:
        raise TypeError(f"expected a pointer to {np.dtype(dtype)}, got one to {values.dtype}")
    return values.reshape(shape)
