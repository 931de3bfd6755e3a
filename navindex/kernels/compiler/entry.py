"""Writes the entry by which Python calls a kernel: it checks and unpacks the arguments, and releases the GIL.

numba's own wrapper is bound to one version of numba and of Python, and unpacks a named tuple too slowly for a search.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from navindex.kernels.compiler import loader
from navindex.kernels.compiler.numba_internals import cgutils, type_number, value_of
from navindex.kernels.compiler.references import Reference
from navindex.kernels.compiler.target import CHECKS_BOUNDS

_I1, _I8, _I32, _I64 = (ir.IntType(bits) for bits in (1, 8, 32, 64))
_OBJECT = _I8.as_pointer()
_VOID = ir.VoidType()
_C_CONTIGUOUS = 1
_BIG_ENDIAN = ord(">")


class _Writer:
    """Writes the IR of one function. A failed `require` jumps to the block `mismatch`."""

    def __init__(self, context: Any, function: ir.Function) -> None:
        self.context = context
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.mismatch = function.append_basic_block("mismatch")

    def python(self, name: str, returns: ir.Type, *arguments: ir.Value) -> ir.Value:
        signature = ir.FunctionType(returns, [argument.type for argument in arguments])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, signature, name), arguments)

    def constant(self, number: int, kind: ir.Type = _OBJECT) -> ir.Value:
        return self.field(self.builder.module.get_global(loader.CONSTANTS_SYMBOL), 8 * number, kind)

    def field(self, start: ir.Value, offset: int, kind: ir.Type) -> ir.Value:
        builder = self.builder
        return builder.load(builder.bitcast(builder.gep(start, [_I64(offset)]), kind.as_pointer()))

    def body(self, value: ir.Value) -> ir.Value:
        """The address after an object's header. The header's last 8 bytes point to the object's type."""
        return self.builder.gep(value, [self.constant(loader.HEADER_BYTES, _I64)])

    def require(self, left: ir.Value, relation: str, right: Any) -> None:
        holds = self.builder.icmp_unsigned(relation, left, left.type(right))
        self.builder.cbranch(holds, following := self.builder.append_basic_block(), self.mismatch)
        self.builder.position_at_end(following)

    def items(self, value: ir.Value, count: int) -> list[ir.Value]:
        self.require(self.python("PyTuple_Size", _I64, value), "==", count)
        return [self.python("PyTuple_GetItem", _OBJECT, value, _I64(position)) for position in range(count)]

    def unpack(self, kind: Any, value: ir.Value, out: ir.Value) -> None:
        """Arrays and named tuples are read by a function for each type, which keeps the code short."""
        builder = self.builder
        if isinstance(kind, types.Array | types.BaseNamedTuple):
            self.require(builder.call(_reader(self.context, builder.module, kind), [value, out]), "==", 1)
        elif kind == types.boolean:
            builder.store(builder.icmp_signed(">", self.python("PyObject_IsTrue", _I32, value), _I32(0)), out)
        elif kind == types.float64:
            builder.store(self.python("PyFloat_AsDouble", ir.DoubleType(), value), out)
        else:
            builder.store(self.python("PyLong_AsLongLong", _I64, value), out)

    def unpack_all(self, kinds: Any, value: ir.Value, out: ir.Value) -> None:
        for position, (kind, item) in enumerate(zip(kinds, self.items(value, len(kinds)), strict=True)):
            self.unpack(kind, item, cgutils.gep_inbounds(self.builder, out, 0, position))

    def unpack_array(self, kind: Any, value: ir.Value, out: ir.Value) -> None:
        builder = self.builder
        expected = np.dtype(kind.dtype.name)
        body = self.body(value)
        is_array = self.python("PyType_IsSubtype", _I32, self.field(body, -8, _OBJECT), self.constant(loader.NDARRAY))
        self.require(is_array, "!=", 0)
        dtype = self.body(self.field(body, loader.DTYPE, _OBJECT))
        self.require(self.field(body, loader.NDIM, _I32), "==", kind.ndim)
        self.require(self.field(dtype, loader.KIND, _I8), "==", ord(expected.kind))
        self.require(self.field(dtype, loader.ITEM_SIZE, _I64), "==", expected.itemsize)
        self.require(self.field(dtype, loader.BYTE_ORDER, _I8), "!=", _BIG_ENDIAN)
        is_contiguous = builder.and_(self.field(body, loader.FLAGS, _I32), _I32(_C_CONTIGUOUS))
        self.require(is_contiguous, "==", int(kind.layout == "C"))
        array = self.context.make_array(kind)(self.context, builder)
        shape, strides = (
            [self.field(self.field(body, offset, _OBJECT), 8 * axis, _I64) for axis in range(kind.ndim)]
            for offset in (loader.SHAPE, loader.STRIDES)
        )
        data = self.field(body, loader.DATA, array.data.type)
        self.context.populate_array(
            array, data=data, shape=shape, strides=strides, itemsize=expected.itemsize, meminfo=None
        )
        builder.store(value_of(array), out)

    def argument(self, kind: Any, value: ir.Value) -> ir.Value:
        builder = self.builder
        if not isinstance(kind, Reference):
            self.unpack(kind, value, out := cgutils.alloca_once(builder, self.context.get_value_type(kind)))
            return builder.load(out)
        out = cgutils.alloca_once(builder, self.context.get_value_type(kind.target))
        address = cgutils.alloca_once_value(builder, builder.bitcast(out, self.context.get_value_type(kind)))
        is_pinned = builder.icmp_unsigned("==", self.field(self.body(value), -8, _OBJECT), self.constant(loader.PINNED))
        with builder.if_else(is_pinned) as (pinned, plain):
            with pinned:
                number = self.python("PyLong_AsLongLong", _I64, value)
                builder.store(builder.inttoptr(number, self.context.get_value_type(kind)), address)
            with plain:
                self.unpack(kind.target, value, out)
        return builder.load(address)

    def boxed(self, kind: Any, value: ir.Value) -> ir.Value:
        if kind == types.none:
            self.python("Py_IncRef", _VOID, none := self.constant(loader.NONE))
            return none
        for family, plain, name in (
            (types.Boolean, types.int64, "PyBool_FromLong"),
            (types.Integer, types.int64, "PyLong_FromLongLong"),
            (types.Float, types.float64, "PyFloat_FromDouble"),
        ):
            if isinstance(kind, family):
                return self.python(name, _OBJECT, self.context.cast(self.builder, value, kind, plain))
        raise TypeError(f"a kernel returns one number or nothing, not {kind}")


def _reader(context: Any, module: ir.Module, kind: Any) -> ir.Function:
    """A function that fills its second argument from its first, and says whether that fits."""
    if (name := f"read.{type_number(kind)}") not in module.globals:
        function = ir.Function(module, ir.FunctionType(_I1, [_OBJECT, context.get_value_type(kind).as_pointer()]), name)
        function.linkage = "internal"
        function.attributes.add("noinline")
        writer = _Writer(context, function)
        (writer.unpack_array if isinstance(kind, types.Array) else writer.unpack_all)(kind, *function.args)
        writer.builder.ret(_I1(1))
        ir.IRBuilder(writer.mismatch).ret(_I1(0))
    return module.get_global(name)


def write_entry(context: Any, descriptor: Any, symbol: str) -> ir.Module:
    """Write `symbol(otherwise, arguments)`, which calls the compiled function, or `otherwise` if the types differ."""
    module = context.create_module(symbol)
    ir.GlobalVariable(module, _I8, loader.CONSTANTS_SYMBOL)
    function = ir.Function(module, ir.FunctionType(_OBJECT, [_OBJECT, _OBJECT]), symbol)
    writer = _Writer(context, function)
    builder = writer.builder
    kinds = descriptor.argtypes
    arguments = list(map(writer.argument, kinds, writer.items(function.args[1], len(kinds))))
    writer.require(writer.python("PyErr_Occurred", _OBJECT), "==", None)  # A number did not fit.
    thread = writer.python("PyEval_SaveThread", _OBJECT)
    callee = context.declare_function(module, descriptor)
    status, result = context.call_conv.call_function(builder, callee, descriptor.restype, kinds, arguments)
    writer.python("PyEval_RestoreThread", _VOID, thread)
    with builder.if_then(status.is_error, likely=False):
        message = f"the kernel {descriptor.qualname} {'indexed outside an array' if CHECKS_BOUNDS else 'failed'}"
        error = writer.constant(loader.INDEX_ERROR if CHECKS_BOUNDS else loader.RUNTIME_ERROR)
        writer.python("PyErr_SetString", _VOID, error, context.insert_const_string(module, message))
        builder.ret(_OBJECT(None))
    builder.ret(writer.boxed(descriptor.restype, result))
    builder.position_at_end(writer.mismatch)
    writer.python("PyErr_Clear", _VOID)
    builder.ret(writer.python("PyObject_CallObject", _OBJECT, *function.args))
    return module
