"""FAISS's flat indexes on navindex: `from navindex_adapters import faiss`. See docs/faiss.md."""

import sys as _sys
from typing import Any as _Any

from navindex_adapters.faiss import errors as _errors
from navindex_adapters.faiss import real as _real
from navindex_adapters.faiss import settings as _settings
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
from navindex_adapters.faiss.functions import clone_index, downcast_index, index_factory, knn, normalize_L2
from navindex_adapters.faiss.id_map import IndexIDMap, IndexIDMap2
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
    IOReader,
    IOWriter,
    PyCallbackIOReader,
    PyCallbackIOWriter,
    VectorIOWriter,
)
from navindex_adapters.faiss.vector import vector_to_array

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
    "VectorIOWriter",
    "clone_index",
    "deserialize_index",
    "downcast_index",
    "from_faiss",
    "get_num_gpus",
    "index_factory",
    "install",
    "knn",
    "normalize_L2",
    "omp_get_max_threads",
    "omp_set_num_threads",
    "read_index",
    "serialize_index",
    "to_faiss",
    "vector_to_array",
    "write_index",
]

_ABSENT_CLASSES = {
    name: _errors.absent_class(name)
    for name in (
        *("IndexIVF", "IndexIVFFlat", "IndexIVFPQ", "IndexIVFScalarQuantizer", "IndexPQ", "IndexScalarQuantizer"),
        *("IndexHNSW", "IndexHNSWFlat", "IndexHNSWPQ", "IndexHNSWSQ", "IndexNSGFlat", "IndexLSH", "IndexPreTransform"),
        *("IndexRefineFlat", "IndexBinary", "IndexBinaryFlat", "IndexBinaryHNSW", "Kmeans", "ProductQuantizer"),
    )
}


def install(recall: float | None = None) -> None:
    """Stand in as the `faiss` module from now on. Call it before importing the libraries that use FAISS.

    `recall` becomes the default of every index that is made or read without one; None keeps them exact.
    """
    _settings.default_recall = _settings.resolve_recall(recall)
    _real.stand_in(_sys.modules[__name__])


def __getattr__(name: str) -> _Any:
    if name in _ABSENT_CLASSES:
        return _ABSENT_CLASSES[name]
    if name in _real.BUILDS:
        return _sys.modules[__name__]
    # Programs look for a GPU with hasattr, so this has to be an AttributeError.
    raise AttributeError(str(_errors.not_offered(f"faiss.{name}")))
