"""Has numba translate a kernel, and the functions that it calls, to LLVM IR. Importing this imports numba."""

import functools
import operator
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, overload, register_model, type_callable, typeof_impl

from navindex.kernels.compiler import numba_internals
from navindex.kernels.compiler.entry import write_entry
from navindex.kernels.compiler.pieces import Piece, Role, Vector
from navindex.kernels.compiler.references import as_argument
from navindex.kernels.compiler.signature import Array, Kind, Record, Signature

_OPTIONS = {"error_model": "numpy", **numba_internals.BARE_CODE_OPTIONS}


class VectorType(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype = dtype
        self.lanes = lanes
        self.is_float = isinstance(dtype, types.Float)
        self.suffix = f"v{lanes}{'f' if self.is_float else 'i'}{dtype.bitwidth}"
        super().__init__(f"{dtype}x{lanes}")

    @property
    def llvm(self) -> ir.VectorType:
        bits = self.dtype.bitwidth
        lane = {32: ir.FloatType(), 64: ir.DoubleType()}[bits] if self.is_float else ir.IntType(bits)
        return ir.VectorType(lane, self.lanes)


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        super().__init__(manager, vector, vector.llvm)


def _define_operator(operation: Callable[..., Any], integer: str, floating: str) -> None:
    @type_callable(operation)
    def typing(context: Any) -> Any:
        return lambda left, right: left if isinstance(left, VectorType) and left == right else None

    @lower_builtin(operation, VectorType, VectorType)
    def lowering(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
        return getattr(builder, floating if signature.return_type.is_float else integer)(*arguments)


_define_operator(operator.add, "add", "fadd")
_define_operator(operator.sub, "sub", "fsub")
_define_operator(operator.mul, "mul", "fmul")
_define_operator(operator.and_, "and_", "")


def _vector_type(vector: Vector) -> VectorType:
    return VectorType(getattr(types, vector.dtype), vector.lanes)


# What an instruction is given: numba's types, `vector(dtype, lanes)`, and `of(F32x16)`.
TYPES = SimpleNamespace(**vars(types), vector=VectorType, of=_vector_type)


@typeof_impl.register(Vector)
def _type_of_vector(vector: Vector, context: Any) -> Any:
    return types.TypeRef(_vector_type(vector))


@typeof_impl.register(Piece)
def _type_of_piece(piece: Piece, context: Any) -> Any:
    return _piece_type(piece)


@functools.cache
def _piece_type(piece: Piece) -> Any:
    if piece.role in (Role.INLINE, Role.SUBROUTINE):
        return types.Dispatcher(_dispatcher(piece.function, piece.role == Role.INLINE))
    if piece.role == Role.INSTRUCTION:
        registered = intrinsic(functools.wraps(piece.function)(lambda typing, *kinds: piece.function(TYPES, *kinds)))
    else:
        overload(registered := piece.function, jit_options=_OPTIONS, strict=False)(piece.function)
    return numba_internals.type_of_new_function(registered)


@functools.cache
def _dispatcher(function: Callable[..., Any], is_inlined: bool) -> Any:
    dispatcher = numba.njit(function, forceinline=is_inlined, **_OPTIONS)
    numba_internals.convert_argument_types(dispatcher, as_argument)
    return dispatcher


def _numba_type(kind: Kind) -> Any:
    if isinstance(kind, Array):
        element = types.boolean if kind.dtype == "bool" else getattr(types, kind.dtype)
        return types.Array(element, kind.ndim, "C" if kind.is_contiguous else "A")
    if isinstance(kind, Record):
        return types.BaseTuple.from_types(list(map(_numba_type, kind.fields)), kind.cls)
    return {bool: types.boolean, int: types.int64, float: types.float64}[kind]


def translate(function: Callable[..., Any], signature: Signature, symbol: str) -> tuple[ir.Module, list[Any]]:
    """The module with the kernel's entry, and those that it needs, each before those that it calls."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set, and kernels use instructions that Python lacks")
    kinds = tuple(as_argument(_numba_type(kind)) for kind in signature)
    context, descriptor, modules = numba_internals.compile_to_modules(_dispatcher(function, False), kinds)
    return write_entry(context, descriptor, symbol), modules
