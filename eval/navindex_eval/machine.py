"""The hardware and the versions that a result came from, and what else the machine was doing."""

import os
import platform
import time
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from llvmlite import binding

from navindex.errors import import_extra
from navindex.kernels.compiler.target import INSTRUCTIONS, VARIABLE
from navindex.runtime.memory import memory_limit
from navindex.runtime.threads import default_threads
from navindex_eval.blas import blas_kernels, loaded_libraries

_PACKAGES = ("navindex", "numpy", "numba")
_PEERS = ("faiss-cpu", "hnswlib", "usearch", "rabitqlib", "pyglass-portable", "deglib", "scann", "lorann")
_INSTRUCTION_SET_VARIABLES = ("NUMBA_CPU_", VARIABLE, "OPENBLAS_CORETYPE")
_FEATURES = ("avx2", "avx512f", "avx512vnni", "avxvnni", "amx-int8", "neon", "sve")


def hardware() -> dict[str, Any]:
    processor = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line for line in lines if line.startswith("model name")).partition(":")[2].strip()
    features = processor_features()
    return {
        "processor": processor,
        "features": [name for name in _FEATURES if name in features],
        "cores": default_threads(),
        "memory_bytes": memory_limit() if memory_limit() < float("inf") else None,
        "system": f"{platform.system()} {platform.machine()}",
        "forced_target": {
            name: value for name, value in os.environ.items() if name.startswith(_INSTRUCTION_SET_VARIABLES)
        },
        "instructions": INSTRUCTIONS,
        "blas": blas(),
    }


def processor_features() -> set[str]:
    try:
        return {name for name, is_present in binding.get_host_cpu_features().items() if is_present}
    except RuntimeError:  # LLVM cannot ask this processor.
        return set()


def blas() -> list[dict[str, Any]]:
    """Return the BLAS kernels of this process. Its children have the same, since they inherit its environment."""
    return blas_kernels(loaded_libraries(), processor_features())


def seconds_used_by_others() -> tuple[float, float]:
    """Two clocks: the time, and the processor time that has gone to other programs, averaged over the cores.

    Other programs are all but this process and its descendants. Time that a virtual machine's host took counts too.
    """
    psutil = import_extra("psutil", "eval")
    machine = psutil.cpu_times()
    used = sum(getattr(machine, name, 0) for name in ("user", "nice", "system", "steal"))
    for process in (this := psutil.Process(), *this.children(recursive=True)):
        with suppress(psutil.Error):  # It has just ended.
            own = process.cpu_times()
            used -= own.user + own.system + own.children_user + own.children_system
    return time.monotonic(), used / psutil.cpu_count()


def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in _PACKAGES + _PEERS:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found
