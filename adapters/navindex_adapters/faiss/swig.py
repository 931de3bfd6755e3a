"""Base classes that let our objects be used in place of the real FAISS's, whose bindings are made by SWIG."""

import threading
from abc import ABCMeta
from typing import Any

from navindex_adapters.faiss.real import real_bases, real_faiss

# C++ is given bare pointers, so two threads must not each make a counterpart and drop the other's.
_counterpart_lock = threading.RLock()


class MatchesFaissClass(metaclass=ABCMeta):  # noqa: B024
    """`isinstance` and `issubclass` also accept the real FAISS's class of this name, and its subclasses."""

    __slots__ = ()

    @classmethod
    def __subclasshook__(cls, other: type) -> Any:
        is_ours = cls.__module__.startswith(f"{__package__}.") and not real_bases(cls)
        return True if is_ours and cls.__name__ in real_bases(other) else NotImplemented

    def __dir__(self) -> list[str]:
        # A debugger reads every listed attribute, and reading `this` brings in the real FAISS.
        return [name for name in super().__dir__() if name != "this"]


class SwigArgument(MatchesFaissClass):
    """A selector, pointer or stream that the real FAISS can take as an argument.

    SWIG reads `this` from every argument. We then make a counterpart in FAISS, keep it, and give its `this`.
    """

    __slots__ = ()

    _counterpart: Any = None

    def _make_counterpart(self, faiss: Any) -> Any:
        raise NotImplementedError

    def _real_counterpart(self) -> Any:
        faiss = real_faiss()
        with _counterpart_lock:
            if self._counterpart is None:
                vars(self)["_counterpart"] = self._make_counterpart(faiss)
        return self._counterpart

    @property
    def this(self) -> Any:
        """The C++ object."""
        return self._real_counterpart().this

    @property
    def thisown(self) -> bool:
        """Whether Python frees the C++ object."""
        return self._counterpart is None or self._counterpart.thisown

    @thisown.setter
    def thisown(self, owned: bool) -> None:
        self._real_counterpart().thisown = owned

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_counterpart"}
