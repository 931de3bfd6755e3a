"""A process that compiles kernels into a folder. Workers that are given the same kernels share them out by locks."""

import functools
import gc
import importlib
import pickle
import sys
from contextlib import nullcontext, suppress
from pathlib import Path

import filelock

from navindex.kernels.compiler import folders, sources, store


def main() -> None:
    """Read the job that `supply.py` pickles to standard input, and do it."""
    sys.modules["scipy.linalg"] = None  # type: ignore[assignment]  # numba would import it; no kernel needs it.
    gc.disable()  # Nearly every object that compiling makes stays alive.
    folder, variants, slot = pickle.load(sys.stdin.buffer)
    folders.use_folder(folder)
    with filelock.FileLock(slot) if slot else nullcontext():
        for timeout in (0, -1):  # The second pass waits for other workers, and takes over from any that die.
            for variant in variants:
                with suppress(filelock.Timeout), filelock.FileLock(folder / f"{variant.name}.lock", timeout=timeout):
                    if store.read_from(folder, variant.file_name) is None:
                        _compile(folder, variant)


@functools.cache
def _start_numba() -> None:
    """This takes a second and much memory, so a worker that finds all its kernels ready never does it."""
    from navindex.kernels.compiler import numba_internals

    numba_internals.skip_numbas_backend()


def _compile(folder: Path, variant: store.Variant) -> None:
    _start_numba()
    from navindex.kernels.compiler.backend import compile_variant

    kernel = getattr(importlib.import_module(variant.module), variant.function)
    if kernel.key != variant.key or not sources.compiler_is_as_recorded():
        raise RuntimeError(f"the source of {variant.function} has changed since this worker's parent imported it")
    store.write(folder, variant.file_name, compile_variant(kernel.function, variant).content)
