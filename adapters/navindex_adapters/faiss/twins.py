"""How our classes pass for the real FAISS's classes of the same names."""

import threading
from abc import ABCMeta
from typing import Any

from navindex_adapters.faiss.real import real_bases, real_faiss

_making = threading.RLock()  # C++ is given bare pointers, so two threads must not each make a twin.


class Namesake(metaclass=ABCMeta):  # noqa: B024
    """`isinstance` and `issubclass` also accept the real FAISS's class of this name, and its subclasses."""

    __slots__ = ()

    @classmethod
    def __subclasshook__(cls, other: type) -> Any:
        is_ours = cls.__module__.startswith(f"{__package__}.") and not real_bases(cls)
        return True if is_ours and cls.__name__ in real_bases(other) else NotImplemented

    def __dir__(self) -> list[str]:
        # A debugger reads every listed attribute, and reading `this` brings in the real FAISS.
        return [name for name in super().__dir__() if name != "this"]


class Twinned(Namesake):
    """A small object that the real FAISS can take as an argument: SWIG asks for `this`, and gets that of a twin."""

    __slots__ = ()

    _twin: Any = None

    def _make_twin(self, faiss: Any) -> Any:
        raise NotImplementedError

    def _real_twin(self) -> Any:
        faiss = real_faiss()
        with _making:
            if self._twin is None:
                vars(self)["_twin"] = self._make_twin(faiss)
        return self._twin

    @property
    def this(self) -> Any:
        """The C++ object."""
        return self._real_twin().this

    @property
    def thisown(self) -> bool:
        """Whether Python frees the C++ object."""
        return self._twin is None or self._twin.thisown

    @thisown.setter
    def thisown(self, owned: bool) -> None:
        self._real_twin().thisown = owned

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_twin"}
