"""Turns object code into Python functions. It needs LLVM's linker, and neither numba nor a compiler."""

import ctypes
import functools
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from llvmlite import binding as llvm

from navindex.kernels.compiler.signature import Pinned
from navindex.kernels.compiler.store import Code
from navindex.kernels.compiler.target import INSTRUCTIONS, USABLE, VARIABLE

# The functions of Python that an entry calls. They are in the stable ABI, so one object file serves every version.
PYTHON_SYMBOLS = (
    *("PyTuple_Size", "PyTuple_GetItem", "PyType_IsSubtype", "PyObject_IsTrue", "PyObject_CallObject", "Py_IncRef"),
    *("PyLong_AsLongLong", "PyLong_FromLongLong", "PyFloat_AsDouble", "PyFloat_FromDouble", "PyBool_FromLong"),
    *("PyErr_Occurred", "PyErr_Clear", "PyErr_SetString", "PyEval_SaveThread", "PyEval_RestoreThread"),
)
# An array of the values that an entry needs and that differ between processes: the size of an object's header, and
# the addresses of some Python objects.
CONSTANTS_SYMBOL = "navindex_constants"
HEADER_BYTES, NDARRAY, PINNED, NONE, INDEX_ERROR, RUNTIME_ERROR = range(6)
_CONSTANTS = (ctypes.c_size_t * 6)(object.__basicsize__, *map(id, (np.ndarray, Pinned, None, IndexError, RuntimeError)))
# Offsets after the header, in NumPy 2's arrays and dtypes.
DATA, NDIM, SHAPE, STRIDES, _BASE, DTYPE, FLAGS = range(0, 56, 8)
KIND = 8
BYTE_ORDER = 10
ITEM_SIZE = 24
_TAKES_A_TUPLE = 1  # METH_VARARGS


class _Method(ctypes.Structure):
    _fields_ = (("name", ctypes.c_char_p), ("code", ctypes.c_void_p), ("flags", ctypes.c_int), ("doc", ctypes.c_char_p))


_methods: list[_Method] = []  # Python keeps only their addresses.


def _check_numpy() -> None:
    array = np.zeros((2, 3), np.int16)

    def field(owner: object, offset: int, kind: Any) -> Any:
        return kind.from_address(id(owner) + object.__basicsize__ + offset).value

    found = [
        field(array, DATA, ctypes.c_size_t),
        field(array, NDIM, ctypes.c_int),
        field(array, DTYPE, ctypes.c_size_t),
    ]
    found += [field(array.dtype, KIND, ctypes.c_char), field(array.dtype, ITEM_SIZE, ctypes.c_ssize_t)]
    if (
        found != [array.ctypes.data, 2, id(array.dtype), b"i", 2]
        or field(array, FLAGS, ctypes.c_int) != array.flags.num
    ):
        raise ImportError(
            f"navindex needs arrays laid out as in a 64-bit NumPy 2, and NumPy {np.__version__}'s are not"
        )


def start_llvm() -> None:
    with suppress(RuntimeError):  # An old llvmlite needs this call, and a new one refuses it.
        llvm.initialize()
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()


@functools.cache
def _linker() -> Any:
    if INSTRUCTIONS not in USABLE:
        raise RuntimeError(f"{VARIABLE} asks for {INSTRUCTIONS}, but this processor has only {', '.join(USABLE)}")
    _check_numpy()
    start_llvm()
    for name in PYTHON_SYMBOLS:
        llvm.add_symbol(name, ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value)
    llvm.add_symbol(CONSTANTS_SYMBOL, ctypes.addressof(_CONSTANTS))
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)
    linker = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(linker))  # A daemon thread may still be in a kernel as Python ends.
    return linker


def may_load_code() -> bool:
    """False if the system forbids executable memory. LLVM's linker would not notice, and the kernel would crash."""
    try:
        llvm.check_jit_execution()
    except OSError:
        return False
    return True


def load(code: Code) -> int:
    """Link the code into this process, and return the address of its entry."""
    linker = _linker()
    linker.add_object_file(llvm.ObjectFileRef.from_data(code.content))
    linker.finalize_object()
    return linker.get_function_address(code.symbol)


def as_function(address: int, otherwise: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap an entry as a built-in function. It passes arguments of other types than its own to `otherwise`."""
    _methods.append(method := _Method(b"kernel", address, _TAKES_A_TUPLE, None))
    prototype = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.POINTER(_Method), ctypes.py_object, ctypes.c_void_p)
    return prototype(("PyCFunction_NewEx", ctypes.pythonapi))(method, otherwise, None)
