"""FAISS's flat indexes on navindex: `from navindex_adapters import faiss`. See docs/faiss.md."""

import sys as _sys
import warnings as _warnings
from typing import Any as _Any

from navindex_adapters.faiss import handover as _handover
from navindex_adapters.faiss import names as _names
from navindex_adapters.faiss import options as _options
from navindex_adapters.faiss import real as _real
from navindex_adapters.faiss import selectors as _selectors
from navindex_adapters.faiss import settings as _settings
from navindex_adapters.faiss import tensors as _tensors
from navindex_adapters.faiss.base import Index
from navindex_adapters.faiss.constants import (
    IO_FLAG_MMAP,
    IO_FLAG_MMAP_IFC,
    IO_FLAG_READ_ONLY,
    METRIC_GOWER,
    METRIC_INNER_PRODUCT,
    METRIC_L1,
    METRIC_L2,
    Float16,
    Float32,
    Int8,
    METRIC_BrayCurtis,
    METRIC_Canberra,
    METRIC_Jaccard,
    METRIC_JensenShannon,
    METRIC_Linf,
    METRIC_Lp,
    METRIC_NaNEuclidean,
    UInt8,
)
from navindex_adapters.faiss.convert import from_faiss, to_faiss
from navindex_adapters.faiss.files import deserialize_index, read_index, serialize_index, write_index
from navindex_adapters.faiss.flat import IndexFlat, IndexFlatCodes, IndexFlatIP, IndexFlatL2
from navindex_adapters.faiss.functions import (
    clone_index,
    downcast_index,
    extract_index_ivf,
    index_factory,
    knn,
    normalize_L2,
    try_extract_index_ivf,
)
from navindex_adapters.faiss.id_map import IndexIDMap, IndexIDMap2
from navindex_adapters.faiss.pointers import rev_swig_ptr, swig_ptr
from navindex_adapters.faiss.selectors import (
    IDSelector,
    IDSelectorAll,
    IDSelectorAnd,
    IDSelectorArray,
    IDSelectorBatch,
    IDSelectorBitmap,
    IDSelectorNot,
    IDSelectorOr,
    IDSelectorRange,
    IDSelectorXOr,
    PyCallbackIDSelector,
    SearchParameters,
    SearchParametersHNSW,
    SearchParametersIVF,
)
from navindex_adapters.faiss.settings import get_num_gpus, omp_get_max_threads, omp_set_num_threads
from navindex_adapters.faiss.streams import (
    BufferedIOReader,
    BufferedIOWriter,
    FileIOReader,
    FileIOWriter,
    IOReader,
    IOWriter,
    PyCallbackIOReader,
    PyCallbackIOWriter,
    VectorIOReader,
    VectorIOWriter,
)
from navindex_adapters.faiss.vector import copy_array_to_vector, vector_to_array

__version__ = "1.16.1"  # The release of FAISS whose behaviour this follows; libraries check it.
__all__ = [
    "IO_FLAG_MMAP",
    "IO_FLAG_MMAP_IFC",
    "IO_FLAG_READ_ONLY",
    "METRIC_GOWER",
    "METRIC_INNER_PRODUCT",
    "METRIC_L1",
    "METRIC_L2",
    "BufferedIOReader",
    "BufferedIOWriter",
    "FileIOReader",
    "FileIOWriter",
    "Float16",
    "Float32",
    "IDSelector",
    "IDSelectorAll",
    "IDSelectorAnd",
    "IDSelectorArray",
    "IDSelectorBatch",
    "IDSelectorBitmap",
    "IDSelectorNot",
    "IDSelectorOr",
    "IDSelectorRange",
    "IDSelectorXOr",
    "IOReader",
    "IOWriter",
    "Index",
    "IndexFlat",
    "IndexFlatCodes",
    "IndexFlatIP",
    "IndexFlatL2",
    "IndexIDMap",
    "IndexIDMap2",
    "Int8",
    "METRIC_BrayCurtis",
    "METRIC_Canberra",
    "METRIC_Jaccard",
    "METRIC_JensenShannon",
    "METRIC_Linf",
    "METRIC_Lp",
    "METRIC_NaNEuclidean",
    "PyCallbackIDSelector",
    "PyCallbackIOReader",
    "PyCallbackIOWriter",
    "SearchParameters",
    "SearchParametersHNSW",
    "SearchParametersIVF",
    "UInt8",
    "VectorIOReader",
    "VectorIOWriter",
    "clone_index",
    "copy_array_to_vector",
    "deserialize_index",
    "downcast_index",
    "extract_index_ivf",
    "from_faiss",
    "get_num_gpus",
    "index_factory",
    "install",
    "knn",
    "normalize_L2",
    "omp_get_max_threads",
    "omp_set_num_threads",
    "read_index",
    "rev_swig_ptr",
    "serialize_index",
    "swig_ptr",
    "to_faiss",
    "try_extract_index_ivf",
    "vector_to_array",
    "write_index",
]

_real.when_loaded(_selectors.accept_our_selectors)


def install(recall: float | None = None, **options: _Any) -> None:
    """Make `import faiss` give this package from now on. Call it before importing the libraries that use FAISS.

    It warns of each module that has already imported the real FAISS, since that module keeps it.

    Parameters
    ----------
    recall : float, optional
        The default of every index that is made or read without one. None keeps them exact.
    **options
        Defaults for the other options of `IndexFlat`, such as `certify` and `background`.

    Examples
    --------
    >>> faiss.install(recall=0.99, background=True)  # doctest: +SKIP
    >>> from langchain_community.vectorstores import FAISS  # doctest: +SKIP
    """
    _settings.default_options = _options.Options().updated(options | {"recall": recall})
    if _real.imported_faiss():
        _real.real_faiss()  # Its objects may meet ours at any time.
    if "faiss.contrib.torch_utils" in _sys.modules:
        _tensors.answer_with_tensors()
    _real.stand_in()
    _real.when_loaded(_handover.keep_picklable)
    if _names.REAL_MODULES not in _sys.meta_path:
        _sys.meta_path.append(_names.REAL_MODULES)
    if earlier := _names.modules_using_real_faiss(__all__):
        message = (
            f"install() came after FAISS was imported by {', '.join(earlier)}, which will go on using the real one"
        )
        _warnings.warn(f"{message}; call install() before that import", stacklevel=2)


def __getattr__(name: str) -> _Any:
    if name in _real.BUILDS:
        return _sys.modules[__name__]
    # Tools probe every module for private names, and the import system asks for a subpackage before it loads it.
    if name.startswith("_") or name == "contrib":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _names.real_attribute(name)
