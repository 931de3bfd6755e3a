"""Arrays of rows that lie in a file, whose pages the system can drop and other processes can share.

Such an array can grow: the file's pages are mapped again at the start of a longer range of addresses, and private
memory follows them. So kernels see one array, and nothing in the file is copied or written.
"""

import ctypes
import errno
import functools
import math
import mmap
import os
import shutil
import tempfile
import time
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from navindex.errors import IndexFileError
from navindex.runtime.memory import CACHE_LINE, aligned_zeros

SMALL_BYTES = 16 << 20  # Less than this is not worth a file: it is read, or kept, in memory.
_HUGE_PAGE = 2 << 20  # If address and file offset are equal modulo this, the system can map huge pages.
_FIXED = 0x10  # MAP_FIXED, on Linux, macOS and the BSDs.
_FAILED = ctypes.c_void_p(-1).value
# Searches that start within _BURST_GAP seconds of each other read a file's modification time every _BURST_SECONDS.
_BURST_GAP = 150e-6  # Less than it takes to copy a file.
_BURST_SECONDS = 2e-3
_CLOCK_TICK = 0.01  # Seconds. Linux gives all writes within one tick the same modification time.


class MappedFile:
    """A file that arrays are mapped from, watched for changes in place.

    A mapping shows whatever the file holds now. Reading it after another program has written there gives other rows,
    and reading past a shortened file's end kills the process. So every call that reads mapped rows checks first.
    A file that is replaced by a rename, as `save` does it, stays as it was for those who have it open.
    """

    def __init__(self, descriptor: int, name: str, verify: Callable[[], None] | None = None) -> None:
        """`verify` reads all that is mapped, and raises `IndexFileError` if it does not match its checksums."""
        self.name = name
        self._verify = verify
        self._is_verified = False
        self._descriptor = os.dup(descriptor)
        weakref.finalize(self, os.close, self._descriptor).atexit = False
        facts = os.fstat(descriptor)
        self._size = facts.st_size
        self._modified = facts.st_mtime
        self._last_search = self._last_full_check = -math.inf
        self._refused: float | None = None  # A modification time at which the contents were found to differ.
        if 0 <= (age := time.time() - facts.st_mtime) < _CLOCK_TICK:
            time.sleep(_CLOCK_TICK - age)  # Any later write then shows in the modification time.

    def check_before_search(self) -> None:
        """`check_unchanged`, but in a burst of short searches, which that would slow by a tenth, only now and then.

        The size is read every time, since a search of a shortened file would kill the process.
        """
        now = time.perf_counter()
        is_in_burst = now - self._last_search < _BURST_GAP and now - self._last_full_check < _BURST_SECONDS
        if not is_in_burst or os.lseek(self._descriptor, 0, os.SEEK_END) != self._size:
            self.check_unchanged()
            self._last_full_check = now
        self._last_search = now

    def check_unchanged(self) -> None:
        """Raise `IndexFileError` if the file was written to since it was mapped. This takes one system call."""
        facts = os.fstat(self._descriptor)
        if facts.st_size != self._size or (facts.st_mtime != self._modified and not self._is_intact(facts.st_mtime)):
            raise IndexFileError(
                f"{self.name} was changed in place while it was mapped, so its rows are no longer this index's. "
                "Load it again. To replace a mapped file safely, use `save` with its path, or rename a copy over it."
            )

    def _is_intact(self, modified: float) -> bool:
        """Whether only the time has changed, as after `touch`. Each new time costs one reading of the file."""
        if self._verify is None or modified == self._refused:
            return False
        try:
            self._verify()
        except IndexFileError:
            self._refused = modified
            return False
        self._modified = modified
        self._is_verified = True
        return True

    def check_contents(self) -> None:
        """`check_unchanged`, and the first time also every mapped byte against its checksum."""
        self.check_unchanged()
        if self._verify is not None and not self._is_verified:
            self._verify()
            self._is_verified = True


@functools.cache
def _libc() -> Any:
    libc = ctypes.CDLL(None, use_errno=True)
    libc.mmap.restype = ctypes.c_void_p
    libc.mmap.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_int64
    libc.munmap.argtypes = ctypes.c_void_p, ctypes.c_size_t
    return libc


def _map(address: int | None, size: int, access: int, flags: int, descriptor: int = -1, offset: int = 0) -> int:
    if (start := _libc().mmap(address, size, access, flags, descriptor, offset)) == _FAILED:
        if (code := ctypes.get_errno()) == errno.ENOMEM:
            raise MemoryError(f"cannot map {size / 2**20:,.0f} MiB")
        raise OSError(code, os.strerror(code))
    return start


class _Pages:
    """A range of `size` bytes. Its first `stored` bytes are a file's from `offset` on, as far as they fill whole pages.

    The rest is private memory.
    """

    def __init__(self, descriptor: int, offset: int, stored: int, size: int, writes_through: bool = False) -> None:
        self.descriptor = os.dup(descriptor)
        weakref.finalize(self, os.close, self.descriptor).atexit = False
        self.offset = offset
        page_offset = offset % mmap.PAGESIZE
        shared = (page_offset + stored) // mmap.PAGESIZE * mmap.PAGESIZE
        self.shared_bytes = max(shared - page_offset, 0)
        span = page_offset + size + CACHE_LINE  # Kernels read a little past the last row.
        private = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS
        reserved = _map(None, span + _HUGE_PAGE, 0, private)
        weakref.finalize(self, _libc().munmap, reserved, span + _HUGE_PAGE).atexit = False
        start = reserved + (offset - page_offset - reserved) % _HUGE_PAGE
        if shared:
            access = mmap.PROT_READ | mmap.PROT_WRITE * writes_through
            _map(start, shared, access, mmap.MAP_SHARED | _FIXED, descriptor, offset - page_offset)
        _map(start + shared, span - shared, mmap.PROT_READ | mmap.PROT_WRITE, private | _FIXED)
        self.__array_interface__ = {
            "version": 3,
            "typestr": "u1",
            "shape": (size,),
            "data": (start + page_offset, False),
        }


def _pages_of(array: np.ndarray) -> Any:
    owner: Any = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    return owner.obj if isinstance(owner, memoryview) else owner


def _size(shape: tuple[int, ...], dtype: DTypeLike) -> int:
    return math.prod(shape) * np.dtype(dtype).itemsize


def is_in_file(array: np.ndarray) -> bool:
    return isinstance(_pages_of(array), _Pages | _View)


class _View(mmap.mmap):
    """On Windows, where a mapping cannot be continued by private memory."""


def mapped(descriptor: int, offset: int, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """The array at `offset` in a file, read-only. Keep a `MappedFile` beside it, and check that before each use."""
    size = _size(shape, dtype)
    if os.name != "posix":
        raw = np.frombuffer(_View(descriptor, 0, access=mmap.ACCESS_READ), np.uint8, size, offset)
    else:
        raw = np.asarray(pages := _Pages(descriptor, offset, size, size))
        rest = os.pread(descriptor, size - pages.shared_bytes, offset + pages.shared_bytes)
        raw[pages.shared_bytes :] = np.frombuffer(rest, np.uint8)
        raw.flags.writeable = False
    return raw.view(dtype).reshape(shape)


def zeros_in(folder: Path | None, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Zeros in a nameless file in `folder`; or in memory, with no folder or if they are few.

    If `folder` is gone or cannot be written, the file is in the temporary folder. Fill the array at once: a forked
    child would share what is written later.
    """
    if folder is None or (size := _size(shape, dtype)) < SMALL_BYTES:
        return aligned_zeros(shape, dtype)
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        folder = Path(tempfile.gettempdir())
    with tempfile.TemporaryFile(dir=folder) as file:
        # A write through a mapping cannot report a full disk, and would end the process.
        if shutil.disk_usage(folder).free < size:
            raise OSError(errno.ENOSPC, f"{os.strerror(errno.ENOSPC)} for {size / 2**20:,.0f} MiB of rows", str(folder))
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size + CACHE_LINE)
        file.truncate(size + CACHE_LINE)
        if os.name != "posix":
            return np.frombuffer(_View(file.fileno(), 0), np.uint8, size).view(dtype).reshape(shape)
        return np.asarray(_Pages(file.fileno(), 0, size, size, True)).view(dtype).reshape(shape)


def with_capacity(array: np.ndarray, used: int, capacity: int) -> np.ndarray:
    """An array of `capacity` rows that starts with the first `used` of `array`. The rest can be written."""
    shape = capacity, *array.shape[1:]
    old = _pages_of(array)
    kept = array[:used].reshape(-1).view(np.uint8)
    if not isinstance(old, _Pages):
        grown = aligned_zeros(shape, array.dtype)
        grown[:used] = array[:used]
        return grown
    pages = _Pages(old.descriptor, old.offset, min(old.shared_bytes, len(kept)), _size(shape, array.dtype))
    raw = np.asarray(pages)
    raw[pages.shared_bytes : len(kept)] = kept[pages.shared_bytes :]
    return raw.view(array.dtype).reshape(shape)
