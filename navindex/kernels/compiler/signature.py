"""The types of a kernel's arguments: those of a call, and those that its annotations declare."""

import functools
import inspect
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from navindex.kernels.arrays import Contiguous


class Array(NamedTuple):
    dtype: str
    ndim: int
    is_contiguous: bool = True


class Record(NamedTuple):
    """A named tuple."""

    cls: type
    fields: tuple[Any, ...]


class Pinned(int):
    """The address of a named tuple that `pinned.pin` has converted. A kernel takes it in the tuple's place."""

    value: Any
    words: np.ndarray


Kind = Array | Record | type  # The types are bool, int and float, which stand for 64 bits.
Signature = tuple[Kind, ...]
_SCALARS = {bool: (bool, np.bool_), int: (int, np.integer), float: (float, np.floating)}


@functools.cache
def annotations_of(owner: Callable[..., Any]) -> dict[str, Any]:
    """The annotation of each parameter of a function, or of each field of a named tuple. None for a missing one."""
    names = getattr(owner, "_fields", None) or inspect.signature(owner).parameters
    return {name: owner.__annotations__.get(name) for name in names}


def signature_of(owner: Callable[..., Any], values: tuple[Any, ...]) -> Signature:
    annotations = annotations_of(owner)
    if len(values) != len(annotations):
        raise TypeError(f"{owner.__name__} takes {len(annotations)} arguments, got {len(values)}")
    return tuple(map(_kind_of, values, annotations.values()))


def _kind_of(value: Any, annotation: Any) -> Kind:
    if isinstance(value, Pinned):
        value = value.value
    if isinstance(value, np.ndarray) and value.dtype.isnative:
        return Array(value.dtype.name, value.ndim, value.flags.c_contiguous)
    if hasattr(value, "_fields"):
        return Record(type(value), signature_of(type(value), value))
    for scalar, classes in _SCALARS.items():
        if isinstance(value, classes):
            return annotation if annotation in _SCALARS else scalar
    raise TypeError(f"a kernel takes numbers, arrays in this machine's byte order and named tuples, got {value!r:.80}")


@functools.cache
def declared_signatures(function: Callable[..., Any]) -> list[Signature]:
    """The signatures that the annotations allow, the most common first. There are none if an annotation is missing.

    `Annotated[Panel, "float32"]` narrows a choice of dtypes inside a named tuple.
    """
    leaves = list(_leaves(function))
    if not all(isinstance(leaf, Contiguous) or leaf in _SCALARS for leaf in leaves):
        return []
    choices = list(dict.fromkeys(leaf.dtypes for leaf in leaves if isinstance(leaf, Contiguous)))
    only = [dtype for annotation in annotations_of(function).values() for dtype in _metadata(annotation)]
    narrowed = ([dtype for dtype in dtypes if dtype in only] or dtypes for dtypes in choices)
    return [_declared(function, dict(zip(choices, picks, strict=True))) for picks in itertools.product(*narrowed)]


def _metadata(annotation: Any) -> tuple[Any, ...]:
    return getattr(annotation, "__metadata__", ())


def _declared_types(owner: Callable[..., Any]) -> Iterator[Any]:
    for annotation in annotations_of(owner).values():
        metadata = _metadata(annotation)
        yield (
            annotation
            if not metadata
            else metadata[0]
            if isinstance(metadata[0], Contiguous)
            else annotation.__origin__
        )


def _is_record(part: Any) -> bool:
    return isinstance(part, type) and hasattr(part, "_fields")


def _leaves(owner: Callable[..., Any]) -> Iterator[Any]:
    for part in _declared_types(owner):
        yield from _leaves(part) if _is_record(part) else [part]


def _declared(owner: Callable[..., Any], dtypes: dict[tuple[str, ...], str]) -> Signature:
    def kind(part: Any) -> Kind:
        if isinstance(part, Contiguous):
            return Array(dtypes[part.dtypes], part.ndim)
        return Record(part, _declared(part, dtypes)) if _is_record(part) else part

    return tuple(map(kind, _declared_types(owner)))


def describe_kind(kind: Any) -> str:
    """A kind or a signature, as text that is the same in every process."""
    if isinstance(kind, Array):
        return f"{kind.dtype}[{kind.ndim}]{'' if kind.is_contiguous else ' strided'}"
    if isinstance(kind, Record):
        fields = zip(kind.cls._fields, map(describe_kind, kind.fields), strict=True)  # type: ignore[attr-defined]
        return f"{kind.cls.__name__}({', '.join(map(': '.join, fields))})"
    return f"({', '.join(map(describe_kind, kind))})" if isinstance(kind, tuple) else kind.__name__
