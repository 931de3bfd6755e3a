"""What FAISS programs set for the whole process."""

import enum
from typing import Any, TypeAlias

from navindex.checks import check_integer, check_recall
from navindex.runtime.threads import MAX_THREADS, default_threads, threads_in_variable
from navindex_adapters.faiss.errors import ForeignIndex
from navindex_adapters.faiss.real import real_faiss, when_loaded


class Unset(enum.Enum):
    """`recall` was not given. That differs from None, which asks for exact search."""

    UNSET = enum.auto()


UNSET = Unset.UNSET
Recall: TypeAlias = float | Unset | None


threads = threads_in_variable("OMP_NUM_THREADS")  # FAISS lets it exceed the cores. None is navindex's default.
default_recall: float | None = None


def resolve_recall(recall: Recall) -> float | None:
    """The recall to search at, or None for exact search."""
    if recall is UNSET:
        return default_recall
    return None if recall is None else check_recall(recall)


def faiss_for(kind: str, recall: Recall, certify: bool | str = True, background: bool = False) -> Any:
    """The real FAISS, to make an index that only it has. That index has no graph, so no recall can be asked of it."""
    if recall is not UNSET and resolve_recall(recall) is not None:
        raise NotImplementedError(f"{ForeignIndex(kind)}, so it cannot have a recall")
    if certify is not True or background:
        raise NotImplementedError(f"{ForeignIndex(kind)}, so it takes neither certify nor background")
    return real_faiss(kind)


def omp_set_num_threads(num_threads: int) -> None:
    """Set how many threads every index uses, ours and FAISS's. As in FAISS, anything below 1 means 1."""
    global threads
    threads = min(max(check_integer(num_threads, "num_threads", -(2**31), 2**31 - 1), 1), MAX_THREADS)
    when_loaded(_pass_on_threads)


def _pass_on_threads(faiss: Any) -> None:
    faiss.omp_set_num_threads(threads)


def omp_get_max_threads() -> int:
    """The number of threads in use: at first OMP_NUM_THREADS, or else the number of cores."""
    return threads or default_threads()


def get_num_gpus() -> int:
    """Always 0."""
    return 0
