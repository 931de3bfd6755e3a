"""The hardware and the versions that a result came from."""

import os
import platform
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from llvmlite import binding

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


def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in _PACKAGES + _PEERS:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found
