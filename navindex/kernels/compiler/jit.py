"""The compile policy. Every compiled function in the project takes one of these decorators.

Kernels are serial, release the GIL and trust their indices. None uses fast-math.
"""

import functools
import gc
import hashlib
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys
from numba.extending import intrinsic

from navindex.kernels.compiler.references import as_argument, spelled_out
from navindex.runtime.threads import NO_FORK

if numba.config.DISABLE_JIT:
    raise ImportError("navindex cannot run with NUMBA_DISABLE_JIT set: its kernels use instructions that Python lacks")

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE_PARENT = Path(__file__).parents[3]
_IMPORT = re.compile(rb"^from (navindex[\w.]*) import (\([^)]*|.*)", re.MULTILINE)
# numba's settings that change the code, and that its own key leaves out.
_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
INNER_OPTIONS = {**_OPTIONS, "_nrt": False, "no_cpython_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile on first call and cache. It cannot allocate, so no reference counting slows its loops."""
    return _cached(numba.njit(function, _nrt=False, **_OPTIONS))


def allocating_kernel(function: Function) -> Function:
    """A kernel that may create arrays."""
    return _cached(numba.njit(function, _nrt=True, **_OPTIONS))


def inline(function: Function) -> Function:
    """A piece of a kernel: merged into its callers, and not callable from Python."""
    return _inner(numba.njit(function, forceinline=True, **INNER_OPTIONS))


def subroutine(function: Function) -> Function:
    """A larger piece that kernels share: compiled once, and not callable from Python."""
    return _inner(numba.njit(function, **INNER_OPTIONS))


def instruction(function: Callable[..., Any]) -> Callable[..., Any]:
    """A step written in LLVM: `function` maps a typing context and argument types to a signature and an emitter."""
    return intrinsic(function)


def _inner(dispatcher: Any) -> Any:
    choose = dispatcher.get_call_template
    dispatcher.get_call_template = lambda arguments, keywords: choose(tuple(map(as_argument, arguments)), keywords)
    return dispatcher


def direct(dispatcher: Function) -> Function:
    """`dispatcher` without its look-up by argument types, which for named tuples takes longer than a search.

    Every call must pass the types that the first one did.
    """
    entry: Any = None

    def call(*arguments: Any) -> Any:
        nonlocal entry
        if entry is None:
            entry = dispatcher.compile(tuple(map(numba.typeof, arguments)))  # type: ignore[attr-defined]
        return entry(*arguments)

    return call  # type: ignore[return-value]


class _CacheFiles(IndexDataCacheFile):
    """A file for each version of the sources, signature and processor.

    numba numbers its files in a shared index, where processes that compile at once can take each other's numbers.
    """

    def __init__(self, folder: str, base: str, stamp: str) -> None:
        super().__init__(folder, base, stamp)
        self.folder = Path(folder)
        self.base = base
        self.stamp = stamp

    def name_for(self, key: Any) -> str:
        return f"{self.base}.{self.stamp}.{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.nbc"

    def load(self, key: Any) -> Any:
        return self._load_data(self.name_for(key))

    def save(self, key: Any, data: Any) -> None:
        self._save_data(self.name_for(key), data)
        for file in self.folder.glob(f"{self.base}.*.nbc"):
            if self.stamp not in file.name:
                file.unlink()


class _SourceCache(FunctionCache):
    """numba's cache, made stale by a change in any module that the kernel's module imports."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = _source_stamp(Path(function.__code__.co_filename))
        self._cache_file = _CacheFiles(self._cache_path, self._impl.filename_base, stamp)

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        arguments = spelled_out(tuple(getattr(sig, "args", sig)))
        return arguments, codegen.magic_tuple(), [str(getattr(numba.config, name, None)) for name in _SETTINGS]

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # numba would first import all that its compiler needs, which slows the start. Loading needs only this.
            rtsys.initialize(target_context)
            compiled = self._load_overload(sig, target_context)
        except Exception:  # The file is missing, or is damaged and may raise anything while it is unpickled.
            compiled = None
        if compiled is None:
            _announce("this happens once")
        return compiled

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # A full disk only costs the next process a compilation.
            super().save_overload(sig, data)


class _NoCache(numba.core.caching.NullCache):
    def load_overload(self, sig: Any, target_context: Any) -> None:
        _announce("no folder is writable, so every process does this; set NUMBA_CACHE_DIR to keep the result")


def _cached(dispatcher: Any) -> Any:
    compile_for = dispatcher.compile

    def compile_without_collecting(signature: Any) -> Any:
        # Compiling makes millions of objects that stay alive, and the collector would walk them again and again.
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            with NO_FORK:  # A child would inherit the compiler's lock, and nobody to release it.
                return compile_for(signature)
        finally:
            if was_enabled:
                gc.enable()

    dispatcher.compile = compile_without_collecting
    try:
        dispatcher._cache = _SourceCache(dispatcher.py_func)
    except (RuntimeError, OSError):
        dispatcher._cache = _NoCache()
    return dispatcher


@functools.cache
def _announce(remark: str) -> None:
    if sys.stderr is not None:
        print(f"navindex: compiling kernels for this processor ({remark})", file=sys.stderr, flush=True)


@functools.cache
def _source_stamp(path: Path) -> str:
    sources = {}
    waiting = [path]
    while waiting:
        if (file := waiting.pop()) not in sources:
            sources[file], imported = _read_source(file)
            waiting += imported
    return hashlib.sha256(b"".join([numba.__version__.encode(), *sorted(sources.values())])).hexdigest()[:16]


@functools.cache
def _read_source(path: Path) -> tuple[bytes, list[Path]]:
    """The digest of a source file, and the project's files that it imports from."""
    text = path.read_bytes()
    modules = [
        form.decode().replace(".", "/")
        for module, names in _IMPORT.findall(text)
        for form in (module, module + b".__init__", *(module + b"." + name for name in re.findall(rb"\w+", names)))
    ]
    files = [_PACKAGE_PARENT / f"{module}.py" for module in modules if module != "navindex/__init__"]
    return hashlib.sha256(text).digest(), [file for file in files if file.is_file()]
