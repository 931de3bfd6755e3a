"""Every private name of numba's that the compiler uses. Look here first when a new numba breaks something.

numba may change any of them in any release, so `pyproject.toml` caps its version. Besides the names that this module
imports or wraps, we call these methods of the target context that numba passes to code generators:

- `make_array`, `populate_array` and `make_tuple`, to read and build values;
- `get_value_type`, `get_data_type`, `get_abi_sizeof` and `cast`, for numba's layout of a type;
- `create_module`, `declare_function` and `insert_const_string`, to write a kernel's entry;
- `call_conv.call_function` and `call_conv.return_user_exc`, for numba's calling convention.
"""

from collections.abc import Callable
from typing import Any

from numba.core import cgutils, codegen
from numba.core.registry import cpu_target
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AttributeTemplate

__all__ = ["AttributeTemplate", "Conversion", "cgutils"]

# Leave out reference counting and both of numba's wrappers, so that the code needs nothing of numba's at run time.
BARE_CODE_OPTIONS = {"no_cfunc_wrapper": True, "no_cpython_wrapper": True, "_nrt": False}


def type_of_new_function(function: Any) -> Any:
    """numba's type for a function that has just been registered with it."""
    cpu_target.typing_context.refresh()
    return cpu_target.typing_context.resolve_value_type(function)


def convert_argument_types(dispatcher: Any, convert: Callable[[Any], Any]) -> None:
    """Make compiled callers of `dispatcher` pass each argument as the type `convert(its type)`."""
    choose = dispatcher.get_call_template
    dispatcher.get_call_template = lambda arguments, keywords: choose(tuple(map(convert, arguments)), keywords)


def compile_to_modules(dispatcher: Any, argument_types: tuple[Any, ...]) -> tuple[Any, Any, list[Any]]:
    """The target context, the function's descriptor, and its LLVM modules, each before those that it calls."""
    dispatcher.compile(argument_types)
    result = dispatcher.overloads[argument_types]
    libraries: dict[Any, None] = {}

    def visit(library: Any) -> None:
        if library not in libraries:
            for callee in getattr(library, "unlinked", ()):
                visit(callee)
            libraries[library] = None

    visit(result.library)
    return result.target_context, result.fndesc, [each._get_module_for_linking() for each in reversed(libraries)]


def type_number(kind: Any) -> int:
    """A number that no other type has in this process."""
    return kind._code


def value_of(array: Any) -> Any:
    """The LLVM value of a structure from `context.make_array`."""
    return array._getvalue()


def skip_numbas_backend() -> None:
    """Stop numba from optimising and assembling each function with all its callees: we never run that code.

    Nothing that numba compiles in this process can be called afterwards. If numba lacks these names, this does nothing
    and compiling takes longer.
    """
    library: Any = getattr(codegen, "JITCodeLibrary", None)
    generator: Any = getattr(codegen, "JITCPUCodegen", None)
    if not (hasattr(library, "_optimize_functions") and hasattr(library, "finalize") and hasattr(generator, "set_env")):
        return
    cpu_target.target_context.refresh()  # This compiles numba's own runtime, which must be real.

    def finalize(self: Any) -> None:
        self.unlinked = self._linking_libraries
        self._finalized = True

    library.finalize = finalize
    library._optimize_functions = lambda self, module: None
    generator.set_env = lambda self, name, environment: None
