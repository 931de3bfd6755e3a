"""Reaches the real FAISS, also while this package stands in for it."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import ModuleType
from typing import Any, TypeVar

from navindex.errors import import_extra
from navindex.runtime.threads import check_between_items
from navindex_adapters.faiss.errors import NeedsFaiss

Result = TypeVar("Result")

# Pickles of FAISS's indexes name the build that wrote them, and LangChain can be told to import the first.
BUILDS = ("swigfaiss", "swigfaiss_avx2", "swigfaiss_avx512", "swigfaiss_avx512_spr", "swigfaiss_sve")
_NAMES = ("faiss", *(f"faiss.{build}" for build in BUILDS))
_displaced: dict[str, ModuleType] = {}  # What `stand_in` took out of sys.modules.
_loading = threading.RLock()
_on_load: list[Callable[[Any], object]] = []
_real: Any = None


def is_standing_in() -> bool:
    """Whether `import faiss` gives this package."""
    return sys.modules.get("faiss") is sys.modules[__package__]


def stand_in() -> None:
    """Make `import faiss` give this package."""
    ours = sys.modules[__package__]
    for name in _NAMES:
        if (present := sys.modules.get(name)) not in (None, ours):
            _displaced[name] = present
        sys.modules[name] = ours


@contextmanager
def real_faiss_importable() -> Iterator[None]:
    """Let `import faiss` give the real one, whose modules find each other by that name while they load."""
    with _loading:
        if not is_standing_in():
            yield
            return
        for name in _NAMES:
            sys.modules.pop(name, None)
        sys.modules.update(_displaced)
        try:
            yield
        finally:
            stand_in()


def real_faiss(needed_for: str = "This") -> Any:
    """The `faiss` module of faiss-cpu, loaded at the first call."""
    global _real
    with _loading:
        if _real is None:
            try:
                with real_faiss_importable():
                    _real = import_extra("faiss", "faiss")
            except ImportError as error:
                raise NeedsFaiss(f"{needed_for} is left to the real FAISS: {error}") from error
            while _on_load:
                _on_load.pop(0)(_real)
        return _real


def imported_faiss() -> Any:
    """The real FAISS if this process has imported it, through this package or directly. Otherwise None."""
    if _real is not None:
        return _real
    module = sys.modules.get("faiss")
    return module if "InterruptCallback" in getattr(module, "__dict__", ()) else None


def interruptible(work: Callable[..., Result], *args: Any) -> Result:
    """Call `work`, and let FAISS's interrupt callback stop it between work items. `TimeoutGuard` sets that callback."""
    if (faiss := imported_faiss()) is None:
        return work(*args)
    check_between_items(faiss.InterruptCallback.check)
    try:
        return work(*args)
    finally:
        check_between_items(lambda: None)


def when_loaded(action: Callable[[Any], object]) -> None:
    """Call `action` with the real FAISS: now if it is in use, or else when it first is."""
    with _loading:
        if _real is not None:
            action(_real)
        elif action not in _on_load:
            _on_load.append(action)


def real_folders() -> list[str]:
    """Where the real FAISS's modules are, found without loading it. Empty if it is not installed."""
    with suppress(ImportError):
        for finder in sys.meta_path:
            if spec := finder.find_spec("faiss", None):
                return list(spec.submodule_search_locations or ())
    return []


def real_bases(cls: type) -> set[str]:
    """The names of the real FAISS's classes that `cls` is or derives from. This does not import it."""
    return {base.__name__ for base in cls.__mro__ if base.__module__.startswith("faiss.swigfaiss")}


def is_real(value: Any, class_name: str = "Index") -> bool:
    """Whether `value` belongs to that class of the real FAISS, as an index that was handed over does."""
    return class_name in real_bases(type(value))
