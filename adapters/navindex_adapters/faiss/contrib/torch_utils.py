"""Importing this makes our indexes and the real FAISS's answer tensors with tensors."""

import importlib.util
import os
from functools import cache
from importlib.machinery import PathFinder
from typing import Any

from navindex_adapters.faiss.real import real_faiss, real_faiss_importable, when_loaded
from navindex_adapters.faiss.tensors import answer_with_tensors


@cache
def _real_torch_utils(faiss: Any) -> Any:
    """FAISS's module of this name, run on FAISS's classes. It is kept out of sys.modules, where this one stands."""
    spec: Any = PathFinder.find_spec("faiss.contrib.torch_utils", [os.path.join(faiss.__path__[0], "contrib")])
    module = importlib.util.module_from_spec(spec)
    with real_faiss_importable():
        spec.loader.exec_module(module)
    return module


def __getattr__(name: str) -> Any:
    if not name.startswith(("swig_ptr_from_", "torch_replace", "handle_torch_", "using_stream")):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_real_torch_utils(real_faiss(f"torch_utils.{name}")), name)


answer_with_tensors()
when_loaded(_real_torch_utils)
