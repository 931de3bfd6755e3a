"""Named tuples that are laid out for kernels once. Doing so on every call takes longer than a small search."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import NativeValue, typeof_impl, unbox

from navindex.kernels.compiler.jit import direct, instruction, kernel
from navindex.kernels.compiler.references import Reference


class Pinned(int):
    """The address of a tuple's layout. A `direct` kernel takes it in the tuple's place."""

    value: Any
    words: np.ndarray


_layouts: dict[type, tuple[Callable[..., int], int]] = {}


def pin(value: Any) -> Pinned:
    """Every value of one class must have the same field types."""
    if (layout := _layouts.get(type(value))) is None:
        layout = _layouts[type(value)] = direct(_lay_out), _count_words(value)
    words = np.empty(layout[1], np.int64)
    pinned = Pinned(layout[0](value, words))
    pinned.value = value
    pinned.words = words
    return pinned


def _count_words(value: Any) -> int:
    if isinstance(value, tuple):
        return sum(map(_count_words, value))
    return 5 + 2 * value.ndim if isinstance(value, np.ndarray) else 1


@instruction
def _store(typing: Any, value: Any, words: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        memory = context.make_array(words)(context, builder, arguments[1]).data
        builder.store(arguments[0], builder.bitcast(memory, arguments[0].type.as_pointer()))
        return builder.ptrtoint(memory, cgutils.intp_t)

    return types.intp(value, words), emit


@kernel
def _lay_out(value: Any, words: np.ndarray) -> int:
    return _store(value, words)


@typeof_impl.register(Pinned)
def _type_of_pinned(pinned: Pinned, context: Any) -> Reference:
    return Reference(numba.typeof(pinned.value))


@unbox(Reference)
def _read_address(reference: Reference, pinned: Any, unboxer: Any) -> NativeValue:
    return NativeValue(unboxer.pyapi.long_as_voidptr(pinned))
