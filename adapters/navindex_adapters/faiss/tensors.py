"""What importing `faiss.contrib.torch_utils` does to our indexes: given tensors, they answer with tensors."""

import functools
import importlib
from collections.abc import Callable
from typing import Any

import numpy as np

from navindex_adapters.faiss.base import Index
from navindex_adapters.faiss.flat import IndexFlat
from navindex_adapters.faiss.id_map import IndexIDMap

# For each method, how many arguments come before the arrays that it can fill, and the names of those.
_OUTPUTS = {
    "search": (2, ("D", "I")),
    "search_and_reconstruct": (2, ("D", "I", "R")),
    "assign": (2, ("labels",)),
    "range_search": (2, ()),
    "sa_encode": (1, ("codes",)),
    "sa_decode": (1, ("x",)),
    "reconstruct": (1, ("x",)),
    "reconstruct_n": (2, ("x",)),
}
_READ_TENSORS_ALREADY = ("add", "add_with_ids", "train", "remove_ids")


@functools.cache
def answer_with_tensors() -> None:
    """Wrap the methods, once. As in FAISS, each stays within reach as `<name>_numpy`."""
    torch = importlib.import_module("torch")
    for cls in (Index, IndexFlat, IndexIDMap):
        for name in vars(cls).keys() & {*_OUTPUTS, *_READ_TENSORS_ALREADY}:
            method = vars(cls)[name]
            setattr(cls, f"{name}_numpy", method)
            if name in _OUTPUTS:
                setattr(cls, name, _with_tensors(torch, method, *_OUTPUTS[name]))


def _with_tensors(torch: Any, method: Callable[..., Any], inputs: int, outputs: tuple[str, ...]) -> Callable[..., Any]:
    has_no_input_array = method.__name__.startswith("reconstruct")

    def as_array(value: Any) -> Any:
        if not torch.is_tensor(value):
            return value
        return (value.float() if value.is_floating_point() else value).numpy(force=True)

    @functools.wraps(method)
    def wrapper(self: Index, *args: Any, **kwargs: Any) -> Any:
        if len(args) > inputs + len(outputs):
            raise TypeError(f"{method.__name__} takes at most {inputs + len(outputs)} arguments by position")
        kwargs.update(zip(outputs, args[inputs:], strict=False))
        args = args[:inputs]
        if has_no_input_array:
            wants_tensors = not isinstance(kwargs.get("x"), np.ndarray)
        else:
            wants_tensors = any(map(torch.is_tensor, (*args, *kwargs.values())))
        if not wants_tensors:
            return method(self, *args, **kwargs)
        given = {name: kwargs[name] for name in outputs if torch.is_tensor(kwargs.get(name))}
        views = {name: tensor.detach().numpy() for name, tensor in given.items()}

        def as_tensor(array: np.ndarray) -> Any:
            for name, view in views.items():
                if array is view:
                    return given[name]
            return torch.from_numpy(array.astype(np.int64) if array.dtype == np.uint64 else array)

        # `assign` and `search_and_reconstruct` call the wrapped `search`, which must see arrays to answer with arrays.
        arrays = {name: as_array(value) for name, value in kwargs.items()}
        result = method(self, *map(as_array, args), **arrays | views)
        return tuple(map(as_tensor, result)) if isinstance(result, tuple) else as_tensor(result)

    return wrapper
