"""A process that compiles kernels into a folder. Any number can be given the same orders, and share them by locks."""

import gc
import importlib
import pickle
import sys
from contextlib import suppress
from pathlib import Path

import filelock

from navindex.kernels.compiler import store


def main() -> None:
    sys.modules["scipy.linalg"] = None  # type: ignore[assignment]  # numba would import it, for products that we lack.
    gc.disable()  # Nearly all that compiling makes stays alive.
    folder, orders = pickle.load(sys.stdin.buffer)
    from navindex.kernels.compiler import numba_internals

    numba_internals.skip_numbas_backend()
    for patience in (0, -1):  # The second pass waits for other workers, and takes over from any that die.
        for order in orders:
            with suppress(filelock.Timeout), filelock.FileLock(folder / f"{order.name}.lock", timeout=patience):
                if store.read_from(folder, order.file_name) is None:
                    _fill(folder, order)


def _fill(folder: Path, order: store.Order) -> None:
    from navindex.kernels.compiler.backend import compile_order

    kernel = getattr(importlib.import_module(order.module), order.function)
    if kernel.key != order.key:
        raise RuntimeError(f"{order.module} has changed since it was imported by the process that gave the order")
    store.write(folder, order.file_name, compile_order(kernel.function, order).content)
