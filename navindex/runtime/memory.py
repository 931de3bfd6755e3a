"""Allocates the arrays that kernels read at random, and finds the limit on this process's memory."""

import ctypes
import math
import mmap
import os
import sys
from contextlib import suppress

import numpy as np
from numpy.typing import DTypeLike

from navindex.runtime import cgroups

CACHE_LINE = 64
_HUGE_PAGE = 2 << 20


def aligned_zeros(shape: int | tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Zeros that start on a cache line, on huge pages where the system has them.

    One more cache line after the array can be read, since kernels load whole vectors past the end of the last row.
    """
    size = math.prod(shape if isinstance(shape, tuple) else (shape,)) * np.dtype(dtype).itemsize
    if size >= _HUGE_PAGE // 2 and hasattr(mmap, "MADV_HUGEPAGE"):
        alignment = _HUGE_PAGE
        try:
            pages = mmap.mmap(-1, size + 2 * _HUGE_PAGE, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
        except OSError as error:
            raise MemoryError(f"cannot allocate {size / 2**20:,.0f} MiB") from error
        with suppress(OSError):
            pages.madvise(mmap.MADV_HUGEPAGE)
        raw = np.frombuffer(pages, np.uint8)
    else:
        alignment = CACHE_LINE
        raw = np.zeros(size + 2 * CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % alignment
    return raw[start : start + size].view(dtype).reshape(shape)


def aligned_copy(array: np.ndarray) -> np.ndarray:
    """A copy of `array` laid out by `aligned_zeros`."""
    copy = aligned_zeros(array.shape, array.dtype)
    copy[...] = array
    return copy


def memory_limit() -> float:
    """The bytes that this process could have at most: physical memory, its container's limit, or `ulimit -v`."""
    limit = cgroups.memory_bytes()
    with suppress(AttributeError, ValueError, OSError):
        limit = min(limit, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    if sys.platform == "win32":
        kilobytes = ctypes.c_ulonglong()
        if ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes)):
            limit = min(limit, 1024 * kilobytes.value)
    with suppress(ImportError):  # Windows has no such limit.
        import resource

        if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limit = min(limit, address_space)
    return limit
