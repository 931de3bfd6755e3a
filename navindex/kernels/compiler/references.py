"""Passes named tuples between compiled functions by address.

numba passes a tuple of arrays as a hundred separate arguments, which makes calls slow and compilation much slower.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import infer_getattr, lower_cast, lower_getattr_generic, models, register_model

from navindex.kernels.compiler.numba_internals import AttributeTemplate, Conversion, cgutils

_ADDRESS = ir.LiteralStructType([]).as_pointer()  # No array's data has this type.


class Reference(types.Type):
    """The address of a named tuple on a caller's stack. It has the tuple's fields, and must not be returned."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"Reference({target.instance_class.__name__})")

    @property
    def key(self) -> Any:
        return self.target

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if other == self.target else None

    def field(self, name: str) -> Any:
        kind = self.target[self.target.fields.index(name)]
        return Reference(kind) if isinstance(kind, types.BaseNamedTuple) else kind


def as_argument(kind: Any) -> Any:
    """The type in which a value reaches a function. All integers are int64, or each constant would compile a copy."""
    kind = types.unliteral(kind)
    if isinstance(kind, types.BaseNamedTuple):
        return Reference(kind)
    return types.int64 if isinstance(kind, types.Integer) and kind.signed else kind


@register_model(Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, reference: Reference) -> None:
        super().__init__(manager, reference, _ADDRESS)


@infer_getattr
class _Fields(AttributeTemplate):
    key = Reference

    def generic_resolve(self, reference: Reference, name: str) -> Any:
        return reference.field(name) if name in reference.target.fields else None


@lower_cast(types.BaseNamedTuple, Reference)
def _take_address(context: Any, builder: Any, source: Any, reference: Reference, value: Any) -> Any:
    return builder.bitcast(cgutils.alloca_once_value(builder, value), _ADDRESS)


@lower_getattr_generic(Reference)
def _read_field(context: Any, builder: Any, reference: Reference, address: Any, name: str) -> Any:
    # Nothing writes to a tuple. Told so, LLVM keeps its fields in registers across the stores of a loop.
    for argument in builder.function.args[2:]:
        if str(argument.type) == str(_ADDRESS):
            argument.add_attribute("noalias")
    whole = builder.bitcast(address, context.get_value_type(reference.target).as_pointer())
    position = reference.target.fields.index(name)
    field = cgutils.gep_inbounds(builder, whole, 0, position)
    if isinstance(reference.target[position], types.BaseNamedTuple):
        return builder.bitcast(field, _ADDRESS)
    return builder.load(field)
