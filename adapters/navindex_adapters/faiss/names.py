"""Every name and module of `faiss` that is not ours: the real FAISS's, or an error that says how to get it."""

import importlib
import sys
from collections.abc import Iterable, Sequence
from functools import cache
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any, NoReturn

from navindex_adapters.faiss.errors import NeedsFaiss
from navindex_adapters.faiss.real import (
    BUILDS,
    imported_faiss,
    is_standing_in,
    real_faiss,
    real_faiss_importable,
    real_folders,
)

# Libraries import these, or name them in annotations and `isinstance`, even when they go on to use only flat search.
_PLACEHOLDER_NAMES = (
    *("IndexIVF", "IndexIVFFlat", "IndexIVFPQ", "IndexIVFScalarQuantizer", "IndexPQ", "IndexScalarQuantizer"),
    *("IndexHNSW", "IndexHNSWFlat", "IndexHNSWPQ", "IndexHNSWSQ", "IndexNSGFlat", "IndexLSH", "IndexPreTransform"),
    *("IndexRefineFlat", "IndexBinary", "IndexBinaryFlat", "IndexBinaryHNSW", "IndexBinaryIDMap", "Kmeans"),
    *("ProductQuantizer", "index_binary_factory", "read_index_binary", "write_index_binary"),
)


def modules_using_real_faiss(our_names: Iterable[str]) -> list[str]:
    """The imported modules that hold the real FAISS, or one of its classes or functions that we replace."""
    if (faiss := imported_faiss()) is None:
        return []
    replaced = {id(value) for name in our_names if callable(value := getattr(faiss, name, None))}
    replaced |= {id(faiss), *(id(vars(faiss)[build]) for build in BUILDS if build in vars(faiss))}
    return sorted(
        name
        for name, module in sys.modules.copy().items()
        if name.partition(".")[0] not in ("faiss", "navindex_adapters") and issubclass(type(module), ModuleType)
        # `vars` would make a lazily imported module load.
        if not replaced.isdisjoint(map(id, list(object.__getattribute__(module, "__dict__").values())))
    )


def real_attribute(name: str) -> Any:
    """`faiss.<name>` of the real FAISS."""
    try:
        faiss = real_faiss(f"faiss.{name}")
    except NeedsFaiss as error:
        if name in _PLACEHOLDER_NAMES:
            return _placeholder(name, str(error))
        # Programs look for a GPU with hasattr, so this has to be an AttributeError.
        raise AttributeError(str(error)) from error
    return getattr(faiss, name)


@cache
def _placeholder(name: str, message: str) -> type:
    def refuse(*args: Any, **kwargs: Any) -> NoReturn:
        raise NeedsFaiss(message)

    return type(name, (), {"__new__": refuse, "__doc__": message})


class RealModules(MetaPathFinder, Loader):
    """Last on `sys.meta_path`, so it sees only the modules that this package lacks, such as `faiss.extra_wrappers`."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        # `from faiss import X` falls back on a module that is named after this package.
        parent = name.rpartition(".")[0]
        if parent not in ("faiss", "faiss.contrib", __package__) or not is_standing_in():
            return None
        if not (folders := real_folders()):
            real_faiss(name.removeprefix("navindex_adapters."))
        return ModuleSpec(name, self) if parent == "faiss" and PathFinder.find_spec(name, folders) else None

    def exec_module(self, module: ModuleType) -> None:
        # An import gives whatever it finds in sys.modules afterwards.
        del sys.modules[module.__name__]
        real_faiss()
        with real_faiss_importable():
            importlib.import_module(module.__name__)


REAL_MODULES = RealModules()
