"""What code is generated for, and the helpers of numba's that instructions are emitted with."""

from numba import config
from numba.core.cgutils import alloca_once, get_or_insert_function, unpack_tuple
from numba.core.codegen import get_host_cpu_features

__all__ = ["CHECKS_BOUNDS", "FEATURES", "alloca_once", "get_or_insert_function", "unpack_tuple"]

FEATURES = frozenset((get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES).split(","))
CHECKS_BOUNDS = bool(config.BOUNDSCHECK)
