"""Which kernel each BLAS library runs. FAISS's exact search of a batch is a matrix product, so its speed depends on it.

FAISS's wheel bundles an OpenBLAS that does not know the newest processors, and on those picks a narrow kernel. A race
against it would then flatter navindex by up to five times.
"""

from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

import threadpoolctl

from navindex_adapters.faiss.real import real_faiss
from navindex_eval.summary import Record

# From the widest down: the processor feature that a kernel needs, and the OpenBLAS kernels that use it.
# The first kernel of each is the value to suggest for OPENBLAS_CORETYPE. Any other x86 kernel has only SSE.
_OPENBLAS_KERNELS = {
    "avx512vl": ("SkylakeX", "Cooperlake", "SapphireRapids"),
    "avx2": ("Haswell", "Zen"),
    "avx": ("Sandybridge", "Bulldozer", "Piledriver", "Steamroller", "Excavator"),
}


def loaded_libraries() -> list[dict[str, Any]]:
    """Return threadpoolctl's records for this process, with FAISS loaded if it is installed."""
    with suppress(ImportError):
        real_faiss()
    return threadpoolctl.threadpool_info()


def blas_kernels(libraries: list[dict[str, Any]], features: Collection[str]) -> list[Record]:
    """Return a record for each BLAS among threadpoolctl's `libraries`, on a processor with these `features`."""
    kernels = [
        {
            "package": Path(library["filepath"]).parent.name.removesuffix(".libs"),
            "library": f"{library['internal_api']} {library['version']}",
            "kernel": library.get("architecture"),
            "wider_kernel": _wider_kernel(library, features),
        }
        for library in libraries
        if library["user_api"] == "blas" and library["internal_api"] != "navindex"  # It only obeys BLAS's limit.
    ]
    return sorted(kernels, key=lambda kernel: (kernel["package"], kernel["library"]))


def _wider_kernel(library: dict[str, Any], features: Collection[str]) -> str | None:
    if library["internal_api"] != "openblas" or not library.get("architecture"):
        return None
    suggestion = None
    for feature, kernels in _OPENBLAS_KERNELS.items():
        if library["architecture"].lower() in map(str.lower, kernels):
            break
        if feature in features and suggestion is None:
            suggestion = kernels[0]
    return suggestion


def describe_blas(kernels: list[Record]) -> str:
    listed = "; ".join(
        f"{each['package']}, {each['library']}, {each['kernel'] or 'kernel unknown'}" for each in kernels
    )
    return " ".join([f"BLAS: {listed or 'none found'}.", *narrow_kernel_notes(kernels)])


def narrow_kernel_notes(kernels: list[Record]) -> list[str]:
    return [
        f"UNFAIR: the BLAS of {each['package']} runs its {each['kernel']} kernel, which is narrower than this "
        f"processor; set OPENBLAS_CORETYPE={each['wider_kernel']} and run again."
        for each in kernels
        if each["wider_kernel"]
    ]
