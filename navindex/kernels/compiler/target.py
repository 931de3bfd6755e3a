"""The instruction sets that kernels are compiled for, and the one that this process uses."""

import ctypes
import os
import sys
from contextlib import suppress
from typing import NamedTuple

from llvmlite import binding as llvm

VARIABLE = "NAVINDEX_INSTRUCTIONS"


class InstructionSet(NamedTuple):
    cpu: str  # LLVM's name for the oldest processor that has it.
    features: frozenset[str]  # All that its code may use.
    key_features: frozenset[str]  # Those that NUMBA_CPU_FEATURES must list, if it is set.
    tuning: str = ""

    @property
    def llvm_features(self) -> str:
        return ",".join([*(f"+{name}" for name in sorted(self.features)), *self.tuning.split()])


def _set(cpu: str, key: str, others: str = "", tuning: str = "") -> InstructionSet:
    return InstructionSet(cpu, frozenset(f"{key} {others}".split()), frozenset(key.split()), tuning)


_IMPLIED_BY_AVX2 = "avx bmi bmi2 f16c fma lzcnt movbe"
_IMPLIED_BY_VNNI = f"avx512cd avx512dq avx512f avx512vl avx2 {_IMPLIED_BY_AVX2}"
# Gathers are slower than plain loads on AMD, and on patched Intel. An old LLVM would warn that it lacks these settings.
_NO_GATHERS = "+prefer-no-gather +prefer-no-scatter" if llvm.llvm_version_info >= (18,) else ""
_BY_MACHINE = {
    "x86_64": {
        "avx512": _set("x86-64-v4", "avx512bw avx512vnni", _IMPLIED_BY_VNNI, f"{_NO_GATHERS} -prefer-256-bit"),
        "avx2": _set("x86-64-v3", "avx2", _IMPLIED_BY_AVX2, _NO_GATHERS),
        "plain": _set("x86-64", ""),
    },
    "aarch64": {"dotprod": _set("generic", "dotprod"), "neon": _set("generic", "")},
}
# Of this process. Python's `platform` may name the processor that emulates it.
_MACHINE = llvm.get_process_triple().partition("-")[0].replace("arm64", "aarch64")
PLATFORM = f"{sys.platform}-{_MACHINE}"
SETS = _BY_MACHINE.get(_MACHINE, {"plain": _set("generic", "")})  # The best comes first.
_AT_HWCAP = 16
_HWCAP_ASIMDDP = 1 << 20


def _has_dotprod() -> bool:
    """LLVM does not list it among a host's features. Every Apple processor has it."""
    if sys.platform == "linux":
        return bool(ctypes.CDLL(None).getauxval(ctypes.c_ulong(_AT_HWCAP)) & _HWCAP_ASIMDDP)
    return sys.platform == "darwin"


def _host_features() -> set[str]:
    if _MACHINE == "aarch64":
        return {"dotprod"} if _has_dotprod() else set()
    with suppress(RuntimeError):  # LLVM cannot read them on every system.
        return {name for name, is_there in llvm.get_host_cpu_features().items() if is_there}
    return set()


_HOST = _host_features()
USABLE = [name for name, needs in SETS.items() if needs.features <= _HOST]


def _chosen() -> str:
    if asked := os.environ.get(VARIABLE):
        if asked not in SETS:
            raise ImportError(f"{VARIABLE} must be one of {', '.join(SETS)} on this platform, got {asked!r}")
        return asked
    is_generic = os.environ.get("NUMBA_CPU_NAME", "").lower() == "generic"
    listed = os.environ.get("NUMBA_CPU_FEATURES", "" if is_generic else None)
    allowed = _HOST if listed is None else {name[1:] for name in listed.split(",") if name.startswith("+")}
    return next(name for name in USABLE if SETS[name].key_features <= allowed)


INSTRUCTIONS = _chosen()
CHECKS_BOUNDS = os.environ.get("NUMBA_BOUNDSCHECK", "0").strip() not in ("", "0")
