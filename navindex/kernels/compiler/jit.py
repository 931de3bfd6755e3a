"""The compile policy. Every compiled function in the project takes one of these decorators.

Kernels are serial, release the GIL, allocate nothing and trust their indices. None uses fast-math.
"""

import time
from collections.abc import Callable
from enum import IntEnum
from typing import Any, TypeVar

from navindex.kernels.compiler import supply
from navindex.kernels.compiler.loader import as_function, load
from navindex.kernels.compiler.pieces import Piece, Role
from navindex.kernels.compiler.signature import Signature, declared_signatures, signature_of, spelled_out
from navindex.kernels.compiler.sources import sources_of
from navindex.kernels.compiler.store import Order
from navindex.runtime.threads import NO_FORK

Function = TypeVar("Function", bound=Callable[..., Any])

_PATIENCE = 1.0  # Seconds in NumPy, after which the kernels are worth compiling behind it. A short program never does.


class Use(IntEnum):
    """When one kernel must be compiled, so are all that the same use and the lesser ones need, on all cores."""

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
        # Each loaded signature checks the arguments itself, and hands those that it does not fit to the one before.
        self.entry: Callable[..., Any] = self._first_call
        KERNELS.append(self)

    def __call__(self, *arguments: Any) -> Any:
        return self.entry(*arguments)

    @property
    def key(self) -> str | None:
        """A digest of the source that shapes the kernel's code; see `keys.py`."""
        return self.sources.keys.get(self.function.__qualname__)

    def order(self, signature: Signature) -> Order:
        return Order(self.function.__module__, self.function.__qualname__, signature, self.key, self.size)

    def declared_orders(self) -> list[Order]:
        return list(map(self.order, declared_signatures(self.function)))

    def _first_call(self, *arguments: Any) -> Any:
        if self.stand_in is not None and not scans_are_compiled():
            return standing_in(self.stand_in, *arguments)
        signature = signature_of(self.function, arguments)
        if signature not in self.loaded:
            code = supply.code_for(self.function, self.order(signature), lambda: _usual_orders(self.use))
            with NO_FORK:
                if signature not in self.loaded:
                    address = load(code)
                    self.entry = as_function(address, self.entry)
                    self.loaded[signature] = as_function(address, self._refuse)
        return self.loaded[signature](*arguments)

    def _refuse(self, *arguments: Any) -> None:
        signature = spelled_out(signature_of(self.function, arguments))
        raise TypeError(f"a number among the arguments of {self.function.__name__} does not fit {signature}")


KERNELS: list[Kernel] = []


def _usual_orders(use: Use | None) -> list[Order]:
    kernels = [kernel for kernel in KERNELS if use and kernel.use and kernel.use <= use]
    return [order for kernel in kernels for order in kernel.declared_orders()[:1]]


class _Cold:
    """What is known while scans may have no kernels."""

    orders: tuple[Order, ...] = ()
    is_over = False
    seconds = 0.0


def scans_are_compiled() -> bool:
    """Whether the kernels of Use.SCAN are at hand. Until then NumPy stands in for them."""
    if not _Cold.is_over:
        _Cold.orders = _Cold.orders or tuple(_usual_orders(Use.SCAN))
        _Cold.is_over = supply.are_at_hand(_Cold.orders)
    return _Cold.is_over


def standing_in(work: Callable[..., Any], *arguments: Any) -> Any:
    """`work(*arguments)`, which a kernel would do. Once enough time has gone that way, compiling starts behind it.

    Where there can be no workers, the next call compiles what it needs itself.
    """
    start = time.perf_counter()
    result = work(*arguments)
    _Cold.seconds += time.perf_counter() - start
    if _Cold.seconds > _PATIENCE:
        _Cold.is_over |= not supply.start_behind(_Cold.orders)
    return result


def kernel(function: Function) -> Function:
    """A function that Python calls. Its annotations declare its arguments, so that it can be compiled ahead."""
    return Kernel(function, None, None)  # type: ignore[return-value]


def kernel_for(use: Use, stand_in: Callable[..., Any] | None = None) -> Callable[[Function], Function]:
    """A kernel that nearly every such use needs. A `stand_in` does the same in NumPy, while scans have no kernels."""
    return lambda function: Kernel(function, use, stand_in)  # type: ignore[return-value]


def inline(function: Function) -> Function:
    """A piece of a kernel that is merged into its callers."""
    return Piece(function, Role.INLINE)  # type: ignore[return-value]


def subroutine(function: Function) -> Function:
    """A larger piece, which its callers share."""
    return Piece(function)  # type: ignore[return-value]


def instruction(function: Callable[..., Any]) -> Callable[..., Any]:
    """A step written in LLVM: `function` maps `frontend.TYPES` and its arguments' types to a signature and emitter."""
    return Piece(function, Role.INSTRUCTION)


def by_types(function: Callable[..., Any]) -> Callable[..., Any]:
    """A piece in several forms: `function` maps its arguments' types to the plain function that suits them."""
    return Piece(function, Role.CHOICE)
