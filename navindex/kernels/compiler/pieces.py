"""Describes the functions and vector types that kernels use, without importing numba."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any


class Role(Enum):
    """How numba compiles a function. See the decorators in `jit.py`."""

    INLINE = auto()
    SUBROUTINE = auto()
    INSTRUCTION = auto()
    OVERLOAD = auto()


class Piece:
    """A function that compiled code can call. Called from Python, it runs as Python."""

    def __init__(self, function: Callable[..., Any], role: Role = Role.SUBROUTINE) -> None:
        functools.update_wrapper(self, function)
        self.function = function
        self.role = role

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    @functools.cached_property
    def size(self) -> int:
        """Bytes of bytecode in the function and all that it calls: a rough measure of its time to compile."""
        functions = [self.function]
        for function in functions:
            for name in function.__code__.co_names:
                called = function.__globals__.get(name)
                if isinstance(called, Piece) and called.role != Role.INSTRUCTION and called.function not in functions:
                    functions.append(called.function)
        return sum(len(function.__code__.co_code) for function in functions)


@dataclass(frozen=True)
class Vector:
    """`lanes` numbers of one `dtype`, with `+`, `-`, `*` and `&` lane by lane."""

    dtype: str
    lanes: int
