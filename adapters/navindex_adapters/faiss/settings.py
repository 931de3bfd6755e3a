"""What FAISS programs set for the whole process."""

from collections.abc import Mapping
from typing import Any

from navindex.checks import check_integer
from navindex.runtime.threads import MAX_THREADS, default_threads, threads_in_variable
from navindex_adapters.faiss.errors import ForeignIndex
from navindex_adapters.faiss.options import Options
from navindex_adapters.faiss.real import real_faiss, when_loaded

threads = threads_in_variable("OMP_NUM_THREADS")  # FAISS lets it exceed the cores. None is navindex's default.
default_options = Options()  # Set by `install`.


def faiss_for(kind: str, options: Mapping[str, Any]) -> Any:
    """The real FAISS, to make an index that only it has. That index has no graph, so it takes none of our options."""
    for name, value in Options().updated(options)._asdict().items():
        if value != Options._field_defaults[name]:
            raise NotImplementedError(f"{ForeignIndex(kind)}, so it cannot have {name}={value!r}")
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
    """Return 0, so that programs which ask stay on the CPU."""
    return 0
