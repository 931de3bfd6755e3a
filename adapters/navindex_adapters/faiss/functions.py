"""FAISS's module-level functions on indexes and vectors."""

from typing import Any, TypeVar

import numpy as np

from navindex.checks import quoted
from navindex_adapters.faiss import settings
from navindex_adapters.faiss.arguments import as_integer, as_vectors, check_writable, describe_metric, metric_name
from navindex_adapters.faiss.base import Index
from navindex_adapters.faiss.constants import METRIC_L2
from navindex_adapters.faiss.files import check_index
from navindex_adapters.faiss.flat import IndexFlat
from navindex_adapters.faiss.id_map import IndexIDMap, IndexIDMap2
from navindex_adapters.faiss.real import is_real, real_faiss

AnyIndex = TypeVar("AnyIndex", bound=Index)

NAV_RECALL = 0.99  # NavigableIndex's default.
_ID_MAPS = {"IDMap": IndexIDMap, "IDMap2": IndexIDMap2}


def index_factory(d: int, description: str, metric: int = METRIC_L2, **options: Any) -> Index:
    """Make an index from one of FAISS's factory strings.

    Parameters
    ----------
    d : int
        The number of values in a vector.
    description : str
        "Flat", or "Nav", which is "Flat" with a default recall of 0.99. "IDMap" or "IDMap2" may come before or after,
        with a comma.
    metric : int, default METRIC_L2
    **options
        Those of `IndexFlat`.

    Returns
    -------
    Index
        The real FAISS's, for any other string, and for any metric other than L2 and inner product.

    Examples
    --------
    >>> from navindex_adapters import faiss
    >>> faiss.index_factory(8, "IDMap2,Nav")
    <navindex IndexIDMap2: d=8, ntotal=0, recall=0.99>
    """
    if not isinstance(description, str):
        raise TypeError(f"description must be a string, got {quoted(description)}")
    parts = description.split(",")
    wrappers = [part for part in parts if part in _ID_MAPS]
    kinds = [part for part in parts if part not in _ID_MAPS]
    if kinds == ["Nav"]:
        options.setdefault("recall", settings.default_options.recall or NAV_RECALL)
    if len(wrappers) > 1 or kinds not in (["Flat"], ["Nav"]) or metric_name(metric) is None:
        faiss = settings.faiss_for(f"The index {description!r} under {describe_metric(metric)}", options)
        return faiss.index_factory(as_integer(d, "d"), description, as_integer(metric, "metric"))
    flat = IndexFlat(d, metric, **options)
    if not wrappers:
        return flat
    wrapper = _ID_MAPS[wrappers[0]](flat)
    wrapper.own_fields = True
    return wrapper


def clone_index(index: AnyIndex) -> AnyIndex:
    """An independent copy of `index`, with its graph as it stands. Nothing is built."""
    if is_real(check_index(index)):
        return real_faiss().clone_index(index)
    clone = Index.__deepcopy__(index, {})
    # FAISS's copies are made from the file format, which forgets the C++ class. Its clones keep it.
    _flat_part(clone)._faiss_class = _flat_part(index)._faiss_class
    return clone


def _flat_part(index: Any) -> IndexFlat:
    return index.index if isinstance(index, IndexIDMap) else index


def downcast_index(index: AnyIndex) -> AnyIndex:
    """`index` in its true class, which ours always have. FAISS gives None for a part that an index lacks."""
    if index is None or Index in type(check_index(index)).__mro__:
        return index
    return real_faiss().downcast_index(index)


def try_extract_index_ivf(index: Index) -> Any:
    """The IVF index in `index`, or None. Programs ask this of any index, so it must not hand ours over."""
    return real_faiss().try_extract_index_ivf(index) if is_real(check_index(index)) else None


def extract_index_ivf(index: Index) -> Any:
    """The IVF index in `index`, or RuntimeError."""
    if (found := try_extract_index_ivf(index)) is None:
        raise RuntimeError(f"there is no IVF index in this {type(index).__name__}")
    return found


def knn(xq: Any, xb: Any, k: int, metric: int = METRIC_L2, metric_arg: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """The exact (D, I) of the `k` best rows of `xb` for each row of `xq`."""
    if metric_name(metric) is None:
        return real_faiss(f"knn under {describe_metric(metric)}").knn(xq, xb, k, metric, metric_arg)
    rows = as_vectors(xb, None)
    queries = as_vectors(xq, rows.shape[1])
    index = IndexFlat(rows.shape[1], metric, recall=None)
    if as_integer(k, "k") == 0:
        return np.empty((len(queries), 0), np.float32), np.empty((len(queries), 0), np.int64)
    index.add(rows)
    return index.search(xq, k)  # As it came: with torch_utils, a tensor is answered with tensors.


def normalize_L2(x: np.ndarray) -> None:
    """Scale each row of a float32 matrix to length 1, in place. Zero rows and rows with NaN are left alone."""
    if len(x.shape) != 2:
        raise IndexError(f"x must have shape (n, d), got {x.shape}; one vector is x[None]")
    check_writable(x, "x", np.float32)
    with np.errstate(all="ignore"):
        squares = np.einsum("ij,ij->i", x, x)
        x *= np.where(squares > 0, 1 / np.sqrt(squares), np.float32(1))[:, None]
