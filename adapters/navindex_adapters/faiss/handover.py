"""Turns one of our indexes into an index of the real FAISS, in place and for good.

C++ cannot call a Python index, and a copy given to it would go stale. So the rows move, and the object takes a class
that has FAISS's methods in front of ours. Every reference to it then sees what FAISS does to it.
"""

import copyreg
import sys
from collections.abc import Callable
from functools import cache
from typing import Any

from navindex_adapters.faiss.arguments import refuse_mask
from navindex_adapters.faiss.options import OPTIONS_KEY
from navindex_adapters.faiss.real import real_faiss
from navindex_adapters.faiss.selectors import is_selector

_SHADOWED = ("IndexFlat", "IndexFlatL2", "IndexFlatIP", "IndexIDMap", "IndexIDMap2")


class HandedOver:
    """The methods that stay in front of FAISS's after a hand-over."""

    __slots__ = ()

    _class_before: type
    __deepcopy__ = None  # `copy` then uses `__reduce_ex__`.

    def remove_ids(self, x: Any) -> int:
        """FAISS's own, but a boolean mask is refused."""
        if not is_selector(x):
            refuse_mask(x, "x")
        return super().remove_ids(x)  # type: ignore[misc]

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        added = {name: value for name, value in vars(self).items() if name not in ("this", "referenced_objects")}
        return _reduced(self._class_before, {**self.__getstate__(), OPTIONS_KEY: {"recall": None}, **added})  # type: ignore[dict-item]


def turn_into(index: Any, real_index: Any) -> None:
    """Make `index` the Python side of `real_index`, and free its own rows."""
    before: type = type(index)
    index.__class__ = _class_after(before)
    vars(index).update(vars(real_index))
    for base in before.__mro__:
        if base.__module__.startswith(f"{__package__}."):
            for name in vars(base).get("__slots__", ()):
                if not name.startswith("__"):
                    vars(base)[name].__set__(index, None)


@cache
def _class_after(before: type) -> type:
    ours = next(base for base in before.__mro__ if base.__module__.startswith(f"{__package__}."))
    # A caller's subclass stays in front, so its overrides go on working and their super() reaches FAISS.
    bases = (HandedOver, getattr(real_faiss(), ours.__name__), ours) if before is ours else (before, _class_after(ours))
    return type(before.__name__, bases, {"__slots__": (), "__module__": before.__module__, "_class_before": before})


def faiss_method(name: str) -> Callable[..., Any]:
    """A method that hands its index over and calls FAISS's method of this name."""

    def method(self: Any, *args: Any, **kwargs: Any) -> Any:
        return getattr(self._hand_over(f"{type(self).__name__}.{name}"), name)(*args, **kwargs)

    method.__name__ = name
    method.__doc__ = "FAISS's own. Calling it hands the index over to the real FAISS."
    return method


class HandOverOnRead:
    """The attribute `this`, which SWIG reads from every argument.

    It has no `__set__`, so after the hand-over the `this` in the object's own dict takes precedence.
    """

    def __get__(self, index: Any, owner: type | None = None) -> Any:
        return self if index is None else vars(index._hand_over("A C++ index"))["this"]


def keep_picklable(faiss: Any) -> None:
    """Keep FAISS's own flat indexes and id maps picklable after `install`.

    Pickle refuses a class if looking up its name gives another one, and these names now give ours.
    """
    for name in _SHADOWED:
        copyreg.pickle(getattr(faiss, name), _reduce_shadowed)


def _reduce_shadowed(index: Any) -> tuple[Any, ...]:
    return _reduced(getattr(sys.modules[type(index).__module__], type(index).__name__), index.__getstate__())


def _reduced(cls: type, state: Any) -> tuple[Any, ...]:
    return copyreg._reconstructor, (cls, object, None), state  # type: ignore[attr-defined]
