"""Reaches the real FAISS, also while this package stands in for it."""

import sys
from types import ModuleType
from typing import Any

from navindex.errors import import_extra

# Pickles of FAISS's indexes name the build that wrote them, and LangChain can be told to import the first.
BUILDS = ("swigfaiss", "swigfaiss_avx2", "swigfaiss_avx512", "swigfaiss_avx512_spr", "swigfaiss_sve")
_NAMES = ("faiss", *(f"faiss.{build}" for build in BUILDS))
_displaced: dict[str, ModuleType] = {}


def stand_in(module: ModuleType) -> None:
    """Make `import faiss` give `module`."""
    for name in _NAMES:
        if (present := sys.modules.get(name)) not in (None, module):
            _displaced[name] = present
        sys.modules[name] = module


def real_faiss() -> Any:
    """The `faiss` module of faiss-cpu."""
    ours = sys.modules[__package__]
    if sys.modules.get("faiss") is not ours:
        return import_extra("faiss", "faiss")
    if "faiss" not in _displaced:
        for name in _NAMES:
            sys.modules.pop(name, None)
        try:
            import_extra("faiss", "faiss")
        finally:
            stand_in(ours)
    return _displaced["faiss"]


def is_real_index(value: Any) -> bool:
    """Whether `value` is an index of the real FAISS. This does not import it."""
    return any(base.__name__ == "Index" and base.__module__.startswith("faiss.") for base in type(value).__mro__)
