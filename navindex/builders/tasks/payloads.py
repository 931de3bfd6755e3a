"""Copies, stores and hashes the arguments and results of tasks.

A payload is arrays and numbers, nested in tuples, named tuples, lists and dicts.
"""

import json
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import xxhash

from navindex.runtime.memory import aligned_copy


def copy_for_kernels(payload: Any) -> Any:
    """Copy each array in `payload` to memory that kernels can take: writable, contiguous, aligned and padded."""
    if isinstance(payload, np.ndarray):
        return aligned_copy(payload)
    if isinstance(payload, dict):
        return {name: copy_for_kernels(part) for name, part in payload.items()}
    if isinstance(payload, tuple | list):
        return getattr(payload, "_make", type(payload))(map(copy_for_kernels, payload))
    return payload


def flatten(payload: Any) -> tuple[Any, list[np.ndarray]]:
    """Split `payload` into an outline of its structure, which is ready for JSON, and the bytes of each array."""
    buffers: list[np.ndarray] = []

    def outline(part: Any) -> Any:
        if isinstance(part, np.ndarray | np.generic):
            buffers.append(np.ascontiguousarray(part).reshape(-1).view(np.uint8))
            return ["array" if isinstance(part, np.ndarray) else "scalar", len(buffers) - 1, part.dtype.str, part.shape]
        if isinstance(part, dict):
            return ["dict", [[name, outline(value)] for name, value in part.items()]]
        if isinstance(part, tuple) and hasattr(part, "_fields"):
            return ["named", type(part).__module__, type(part).__name__, list(map(outline, part))]
        if isinstance(part, tuple | list):
            return ["tuple" if isinstance(part, tuple) else "list", list(map(outline, part))]
        if part is None or isinstance(part, int | float | str):
            return part
        raise TypeError(f"a task takes and gives only arrays, numbers and payloads of them, got {type(part).__name__}")

    return outline(payload), buffers


def unflatten(outline: Any, buffers: Sequence[np.ndarray]) -> Any:
    """The inverse of `flatten`. An outline may come from a file, so nothing that it names is imported or called."""
    match outline:
        case ["array" | "scalar" as kind, position, dtype, shape]:
            array = buffers[position].view(np.dtype(dtype)).reshape(shape)
            return array if kind == "array" else array[()]
        case ["dict", parts]:
            return {name: unflatten(part, buffers) for name, part in parts}
        case ["named", module, name, parts]:
            named = vars(sys.modules[module])[name]
            if not issubclass(named, tuple) or len(named._fields) != len(parts):
                raise ValueError(f"{module}.{name} is not a named tuple of {len(parts)} fields")
            return tuple.__new__(named, [unflatten(part, buffers) for part in parts])
        case ["tuple" | "list" as kind, parts]:
            return (tuple if kind == "tuple" else list)(unflatten(part, buffers) for part in parts)
    return outline


def digest(payload: Any) -> str:
    """Hash the structure, types and values of `payload` to 128 bits."""
    outline, buffers = flatten(payload)
    state = xxhash.xxh3_128(json.dumps(outline).encode())
    for buffer in buffers:
        state.update(buffer.data)
    return state.hexdigest()
