"""The decorators that every compiled function in the project takes.

A kernel is a function that Python calls as machine code. Kernels run on one thread, release the GIL, allocate nothing
and do not check their indices. None uses fast-math.
"""

import functools
import time
from collections.abc import Callable, Iterator
from enum import IntEnum
from typing import Any, TypeVar

from navindex.errors import CompileError
from navindex.kernels.compiler import loader, supply
from navindex.kernels.compiler.config import MAX_STAND_IN_SECONDS
from navindex.kernels.compiler.pieces import Piece, Role
from navindex.kernels.compiler.signature import Signature, declared_signatures, describe_kind, signature_of
from navindex.kernels.compiler.sources import sources_of
from navindex.kernels.compiler.store import Variant
from navindex.runtime.threads import NO_FORK

Function = TypeVar("Function", bound=Callable[..., Any])

_FORBIDDEN = (
    "navindex cannot run its kernel {}, because the system forbids this process to make memory executable (as "
    "systemd's MemoryDenyWriteExecute, prctl(PR_SET_MDWE) and SELinux can). Lift that restriction, or keep to add, "
    "remove and search with exact=True, which then work through NumPy."
)


class Use(IntEnum):
    """What a kernel is needed for. When one must be compiled, so are all of the same or a lower use, on all cores."""

    SCAN = 1
    WALK = 2
    BUILD = 3


class Kernel(Piece):
    """A function that Python calls as machine code."""

    def __init__(self, function: Callable[..., Any], use: Use | None, stand_in: Callable[..., Any] | None) -> None:
        super().__init__(function)
        self.use = use
        self.stand_in = stand_in
        self.sources = sources_of(function.__module__, function.__code__.co_filename)
        self.loaded: dict[Signature, Callable[..., Any]] = {}
        # A chain of entries, one for each loaded signature. Each checks the arguments, and passes those of other types
        # to the next. The last one is `_first_call`.
        self.entry: Callable[..., Any] = self._first_call
        # The same chain, but for arguments that fit no loaded signature it does nothing and returns None.
        self.attempt: Callable[..., Any] = lambda *arguments: None
        KERNELS.append(self)

    def __call__(self, *arguments: Any) -> Any:
        return self.entry(*arguments)

    def __repr__(self) -> str:
        return f"<kernel {self.function.__module__}.{self.function.__qualname__}>"

    @property
    def key(self) -> str | None:
        """A digest of the source that shapes the kernel's code; see `keys.py`."""
        return self.sources.keys.get(self.function.__qualname__)

    def variant(self, signature: Signature) -> Variant:
        return Variant(self.function.__module__, self.function.__qualname__, signature, self.key, self.size)

    def declared_variants(self) -> list[Variant]:
        """One for each signature that the annotations allow. The most common comes first."""
        return list(map(self.variant, declared_signatures(self.function)))

    def _first_call(self, *arguments: Any) -> Any:
        if self.stand_in is not None and not scans_are_compiled():
            return run_stand_in(self.stand_in, *arguments)
        signature = signature_of(self.function, arguments)
        if signature not in self.loaded:
            if not loader.may_load_code():
                raise CompileError(_FORBIDDEN.format(self.function.__name__))
            code = supply.code_for(self.function, self.variant(signature), lambda: _variants_for(self.use))
            with NO_FORK:
                if signature not in self.loaded:
                    address = loader.load(code)
                    self.entry = loader.as_function(address, self.entry)
                    self.attempt = loader.as_function(address, self.attempt)
                    self.loaded[signature] = loader.as_function(address, self._refuse)
        return self.loaded[signature](*arguments)

    def _refuse(self, *arguments: Any) -> None:
        signature = describe_kind(signature_of(self.function, arguments))
        raise TypeError(f"a number among the arguments of {self.function.__name__} does not fit {signature}")


KERNELS: list[Kernel] = []


def _variants_for(use: Use | None) -> Iterator[Variant]:
    """The most common variant of each kernel that `use` needs."""
    for kernel in KERNELS:
        if use and kernel.use and kernel.use <= use:
            yield from kernel.declared_variants()[:1]


class _StandIns:
    """The period in which NumPy stands in for the scan kernels, because they are not compiled yet."""

    have_ended = False
    seconds = 0.0  # CPU time spent in stand-ins.


def scans_are_compiled() -> bool:
    """Whether the kernels of Use.SCAN are ready to run. Until then NumPy stands in for them."""
    if not _StandIns.have_ended and loader.may_load_code():
        _StandIns.have_ended = supply.are_compiled(_variants_for(Use.SCAN))
    return _StandIns.have_ended


def walks_are_compiled() -> bool:
    """Whether a walk can run with no wait for the compiler, for a call that could scan instead."""
    return any(kernel.loaded for kernel in _walk_kernels()) or _are_walks_stored()


@functools.cache
def _walk_kernels() -> list[Kernel]:
    return [kernel for kernel in KERNELS if kernel.use == Use.WALK]


@functools.cache
def _are_walks_stored() -> bool:
    return loader.may_load_code() and supply.are_compiled(_variants_for(Use.WALK))


def run_stand_in(work: Callable[..., Any], *arguments: Any) -> Any:
    """Run `work(*arguments)` in place of a kernel. After enough such work, start compiling in the background.

    If no worker process can be started, the stand-ins end, and the next call compiles what it needs itself.
    """
    start = time.thread_time()
    result = work(*arguments)
    _StandIns.seconds += time.thread_time() - start
    if _StandIns.seconds > MAX_STAND_IN_SECONDS and loader.may_load_code():
        _StandIns.have_ended |= not supply.compile_in_background(list(_variants_for(Use.SCAN)))
    return result


def kernel(function: Function) -> Function:
    """A function that Python calls. Its annotations declare its arguments, so that it can be compiled ahead."""
    return Kernel(function, None, None)  # type: ignore[return-value]


def kernel_for(use: Use, stand_in: Callable[..., Any] | None = None) -> Callable[[Function], Function]:
    """A kernel that nearly every scan, walk or build needs. `stand_in` does its work in NumPy until it is compiled."""
    return lambda function: Kernel(function, use, stand_in)  # type: ignore[return-value]


def inline(function: Function) -> Function:
    """A function that kernels call, and that is always inlined."""
    return Piece(function, Role.INLINE)  # type: ignore[return-value]


def subroutine(function: Function) -> Function:
    """A function that kernels call, and that is too large to be forced inline."""
    return Piece(function)  # type: ignore[return-value]


def instruction(function: Callable[..., Any]) -> Callable[..., Any]:
    """An intrinsic, written in LLVM IR.

    `function` takes `frontend.TYPES` and the types of the arguments. It returns a numba signature, and a function that
    emits the IR.
    """
    return Piece(function, Role.INSTRUCTION)


def by_types(function: Callable[..., Any]) -> Callable[..., Any]:
    """An overloaded function: `function` takes the types of the arguments, and returns the implementation for them."""
    return Piece(function, Role.OVERLOAD)
