"""FAISS's flat indexes and id maps on navindex: `from navindex_adapters import faiss`.

It follows faiss-cpu 1.16, so FAISS's own reference applies. This text lists what is added and what differs.

Options
-------
The flat classes, the id maps, `index_factory`, `read_index`, `deserialize_index`, `from_faiss` and `install` take
`recall`, which is None for exact search, and `NavigableIndex`'s `certify`, `background`, `tolerance`, `alpha`,
`method`, `seed`, `threads` and `progress`. The first four are attributes too. `guarantee`, `wait`, `build` and
`calibrate` are as for `NavigableIndex`.

- An id map shares its options and its sample queries with the index that it wraps. They last through `reset`,
  `permute_entries`, pickles and clones. The file of an index with a recall holds them, but for `threads` and
  `progress`.
- Changing `certify` or `tolerance` copies the rows and drops the graph. `build(certify=True)` raises a reachable one.
- An exact index builds nothing, and its `guarantee` is "none". It keeps its options and sample queries for when it is
  given a recall, but its file does not hold them.
- `install` makes its options the defaults of every flat index that is made or read afterwards, except that a file keeps
  a recall of its own. Pickles of FAISS's flat indexes and id maps then load as ours. A module that has already imported
  the real FAISS keeps it, and a warning names that module.
- Every call that takes vectors reads torch tensors. After `import navindex_adapters.faiss.contrib.torch_utils`, or
  FAISS's name for it under `install`, tensors are answered with tensors.

The rest of FAISS
-----------------
Every other name is FAISS's own, which is loaded when the first of them is used. Giving one of them an option such as
`recall` is an error. Selectors, search parameters, readers, writers and pointers work in both directions. Without
faiss-cpu, such a name raises an `AttributeError` that names the extra, and other uses an error that is both an
`ImportError` and a `RuntimeError`. `from faiss import *` gives only our names.

When FAISS is given one of our indexes, as a quantiser, a shard or any other argument, the rows move to FAISS for good,
and the same Python object becomes FAISS's index. An id map and the index that it wraps go together.

- Its search is exact from then on. If it had a recall, a warning says so, unless it was empty and had only the default.
  `from_faiss` makes a copy that is ours again.
- The rows are in memory twice while they move, and nothing else may use the index meanwhile.
- Using an index's C++ level moves it too: the methods that end in `_c`, `_ex` or `_dataset`, `train_with_queries`,
  `search1`, `search_subset`, `get_distance_computer`, `get_FlatCodesDistanceComputer`, `get_CodePacker`, reading
  `this`, and changing `codes`, `id_map`, `index`, `d`, `ntotal`, `code_size`, `metric_type`, `is_trained` or `thisown`.
- `isinstance` accepts FAISS's flat indexes as well as ours, but `type(x) is faiss.IndexFlat` is true only of ours.

`to_faiss` copies an index with a recall into an `IndexHNSWFlat`, and an exact one into a flat index; `graph=` chooses.
FAISS starts every search at one node, so all pairs are proved first. `efSearch` starts as our beam for k = 10, widened
under inner product until FAISS has the recall on 200 stored rows. FAISS pads every node to the largest degree, and the
rows that it adds later are outside the proof.

Files
-----
An exact index is written as the same bytes that FAISS would write. With a recall, a trailer follows that holds the
options and the graph as it stands. FAISS ignores the trailer, drops it when it saves, and cannot read on past it to a
second index in the same stream.

- Files and pickles hold no removed row. The graph is repaired as by `NavigableIndex.save`. Clones and copies keep
  removed rows, and build nothing.
- The trailer has checksums, which cover the vectors in the graph. If they fail, reading raises, and `recall=None` reads
  the vectors alone. Damage to the ids, or to the vectors of an exact index, goes unseen, as in FAISS.
- Writing to a path is atomic and keeps the file's permissions. A read-only file raises `PermissionError`. As in FAISS,
  the later of two writers wins.
- With `IO_FLAG_MMAP_IFC` and a path, the vectors stay in the file. They are read once, to check them, and each process
  makes its own int8 codes, a quarter of their size. A file with NaN, inf or a norm above 9e18, or an older one with
  removed rows, is read into memory. After a change to the file in place, calls raise `IndexFileError`.
- In the oldest files the header does not announce the trailer. From a pipe, a socket or a callback, such an index opens
  without its graph and recall. Read it from a file and write it again.

What differs
------------
The tests use every public attribute of FAISS's `IndexFlat`, `IndexIDMap` and `IndexIDMap2` on both libraries, and
compare the results. These are the exceptions:

- `get_xb` shows a read-only copy, since the graph could not see a row change. Passing the pointer to FAISS moves the
  index.
- `rev_map` is a read-only mapping.
- `cached_l2norms` is absent, and `sync_l2norms` and `clear_l2norms` do nothing.
- d is at most 65,536, and `get_num_gpus()` is 0.
- Scores are accurate to float32, also for large batches far from the origin. Ties under inner product go to the earlier
  row.
- Vectors with inf or a norm above 9e18 are scanned, slowly, outside the graph. As in FAISS, NaN never matches, and
  vectors are cast to float32 with no check.
- A boolean mask is a `TypeError` wherever ids are expected. An id that a selector lists twice is returned once. A
  search tests FAISS's own selectors one id at a time.
- Lists, NumPy integers and `Path` are accepted. Read-only arrays are never written to, our pointers refuse to be read
  past their end, and a mapped index can be changed.
- Errors have FAISS's types. There is an error where FAISS aborts (`reconstruct_n` or `compute_residual_n` on an id map)
  or loses rows (merging an index into itself).
- `omp_set_num_threads` sets our threads for the whole process, and FAISS's too. `TimeoutGuard` also stops a build, and
  batches that are too small for FAISS to stop.

As in FAISS, `IDSelectorArray` and `IDSelectorBitmap` read their array when they are used, and overriding a method in a
subclass changes no other method.
"""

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
