"""Passes named tuples between compiled functions by address.

numba passes a tuple of arrays as a hundred separate words, which makes calls slow and compilation much slower.
"""

import hashlib
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_cast, lower_getattr_generic, models, register_model


class Reference(types.Type):
    """The address of a named tuple on a caller's stack. It has the tuple's fields, and must not be returned."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"Reference({target})")

    @property
    def key(self) -> Any:
        return self.target  # Its name would not tell two classes of one name apart.

    @property
    def mangling_args(self) -> tuple[str, tuple[Any, ...]]:
        # Cached kernels carry their callees, and of two callees with one symbol the first that is loaded serves both.
        return f"Reference{hashlib.sha256(spelled_out(self).encode()).hexdigest()[:24]}", ()

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if other == self.target else None


def spelled_out(kind: Any) -> str:
    """All that decides the code for a type, in words that are the same in every process."""
    if isinstance(kind, Reference):
        return f"&{spelled_out(kind.target)}"
    if isinstance(kind, types.BaseNamedTuple):
        fields = ", ".join(f"{name}: {spelled_out(part)}" for name, part in zip(kind.fields, kind, strict=True))
        return f"{kind.instance_class.__module__}.{kind.instance_class.__qualname__}({fields})"
    if isinstance(kind, types.BaseTuple | tuple):
        return f"({', '.join(map(spelled_out, kind))})"
    return str(kind)


def as_argument(kind: Any) -> Any:
    """The type in which a value reaches a function. All integers are int64, or each constant would compile a copy."""
    kind = types.unliteral(kind)
    if isinstance(kind, types.BaseNamedTuple):
        return Reference(kind)
    return types.int64 if isinstance(kind, types.Integer) and kind.signed else kind


def field_type(kind: Any, name: str) -> Any:
    """The type of a field, of a named tuple or of a reference to one."""
    target = kind.target if isinstance(kind, Reference) else kind
    field = target[target.fields.index(name)]
    return Reference(field) if isinstance(field, types.BaseNamedTuple) else field


@register_model(Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, reference: Reference) -> None:
        super().__init__(manager, reference, cgutils.voidptr_t)


@infer_getattr
class _Fields(AttributeTemplate):
    key = Reference

    def generic_resolve(self, reference: Reference, name: str) -> Any:
        return field_type(reference, name) if name in reference.target.fields else None


@lower_cast(types.BaseNamedTuple, Reference)
def _take_address(context: Any, builder: Any, source: Any, reference: Reference, value: Any) -> Any:
    return builder.bitcast(cgutils.alloca_once_value(builder, value), cgutils.voidptr_t)


@lower_getattr_generic(Reference)
def _read_field(context: Any, builder: Any, reference: Reference, address: Any, name: str) -> Any:
    whole = builder.bitcast(address, context.get_value_type(reference.target).as_pointer())
    field = cgutils.gep_inbounds(builder, whole, 0, reference.target.fields.index(name))
    if isinstance(field_type(reference, name), Reference):
        return builder.bitcast(field, cgutils.voidptr_t)
    return builder.load(field)
