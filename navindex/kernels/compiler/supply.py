"""Gets the code of a kernel: from a file, from workers on all cores, or failing those by compiling it here.

numba compiles one function at a time in a process. Workers also keep it, and its settings, out of the user's program.
"""

import atexit
import math
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from navindex.errors import CompileError
from navindex.kernels.compiler import store
from navindex.kernels.compiler.store import Code, Order
from navindex.kernels.compiler.target import CHECKS_BOUNDS, SETS, VARIABLE
from navindex.runtime.memory import memory_limit
from navindex.runtime.progress import reported_progress
from navindex.runtime.threads import NO_FORK, check_now, default_threads

_WORKER_BYTES = 1 << 30  # Allowed for each, which leaves over half for the program that waits.
_POLL_SECONDS = 0.1
_PROGRAM = "import os; from navindex.kernels.compiler.worker import main; main(); os._exit(0)"


class _State:
    compiling = threading.RLock()
    seconds = 0.0
    behind: list[subprocess.Popen] | None = None
    has_announced = False


def seconds_compiling() -> float:
    """How long this process has waited for kernels to be compiled."""
    return _State.seconds


def are_at_hand(orders: Iterable[Order]) -> bool:
    for worker in _State.behind or ():
        worker.poll()  # Or one that has ended would stay in the table of processes.
    return all(map(store.read, orders))


def code_for(function: Callable[..., Any], order: Order, companions: Callable[[], list[Order]]) -> Code:
    """If it must be compiled, so are its `companions`."""
    if code := store.read(order):
        return code
    with _State.compiling:
        start = time.perf_counter()
        try:
            if order.module.startswith("navindex.") and not store.read(order):
                compile_all([order, *companions()])
            return store.read(order) or compile_here(function, order)
        finally:
            _State.seconds += time.perf_counter() - start


def compile_all(orders: Iterable[Order], progress: bool | None = None) -> None:
    """Have workers compile those that are not at hand, which are for one instruction set. They may fail to."""
    missing = _missing(orders)
    if not missing or (folder := store.writable_folder()) is None:
        return
    _announce()
    workers = _start(folder, missing, default_threads())
    try:
        label = f"compiling kernels for {missing[0].instructions}"
        with reported_progress(label, sum(order.size for order in missing), progress) as advance:
            while missing:
                is_over = all(worker.poll() is not None for worker in workers)
                for order in [order for order in missing if store.read_from(folder, order.file_name)]:
                    missing.remove(order)
                    advance(order.size)
                if is_over:
                    break
                check_now()
                time.sleep(_POLL_SECONDS)
    finally:
        _stop(workers)
    store.prune(folder)


def start_behind(orders: Sequence[Order]) -> bool:
    """Start compiling, once, on half the cores, until this process ends. Returns whether workers can do that."""
    if not (_python() and store.writable_folder() and all(order.key for order in orders)):
        return False
    if _State.behind is None and _State.compiling.acquire(blocking=False):
        try:
            _State.behind = []
            if (missing := _missing(orders)) and (folder := store.writable_folder()):
                store.prune(folder)
                _State.behind = _start(folder, missing, max(default_threads() // 2, 1))
        finally:
            _State.compiling.release()
    return True


def compile_here(function: Callable[..., Any], order: Order) -> Code:
    _announce()
    try:
        with NO_FORK:  # A child would inherit the compiler's lock, and nobody to release it.
            from navindex.kernels.compiler.backend import compile_order

            code = compile_order(function, order)
    except MemoryError:
        raise
    except Exception as error:
        version = getattr(sys.modules.get("numba"), "__version__", "")
        raise CompileError(
            f"numba {version} could not compile navindex's kernel {order.function}: {type(error).__name__}: {error}\n"
            "Install navindex from a wheel, which needs no compiling, or a numba that it is tested with (0.61 to 0.68)."
        ) from error
    if order.key:
        store.keep(order.file_name, code.content)
    return code


def _missing(orders: Iterable[Order]) -> list[Order]:
    """The longest first, so that the workers finish together."""
    return sorted({order for order in orders if order.key and not store.read(order)}, key=lambda order: -order.size)


def _python() -> str | None:
    """A server or a frozen program that embeds Python gives its own name as the interpreter's."""
    paths = [Path(sys.executable or ""), Path(sys.prefix, "bin", "python3"), Path(sys.prefix, "python.exe")]
    found = [path for path in paths if path.name.lower().startswith("python") and path.is_file()]
    return None if getattr(sys, "frozen", False) or not found else str(found[0])


def _start(folder: Path, orders: Sequence[Order], most: int) -> list[subprocess.Popen]:
    instructions = orders[0].instructions
    useful = math.ceil(2 * sum(order.size for order in orders) / orders[0].size) - 1
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")} | {
        VARIABLE: instructions,
        "NUMBA_BOUNDSCHECK": str(int(CHECKS_BOUNDS)),
        "NUMBA_CPU_NAME": SETS[instructions].cpu,
        "NUMBA_CPU_FEATURES": SETS[instructions].llvm_features,
        "PYTHONPATH": os.pathsep.join(os.path.abspath(path) for path in sys.path if isinstance(path, str)),
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
    }
    workers = []
    with suppress(OSError):
        for _ in range(max(min(most, len(orders), useful, int(min(memory_limit(), 1e15) // _WORKER_BYTES)), 1)):
            if python := _python():
                quiet: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
                command = [python, "-P", "-c", _PROGRAM]
                workers.append(subprocess.Popen(command, stdin=subprocess.PIPE, env=environment, **quiet))
    for worker in workers:
        with suppress(OSError, pickle.PicklingError, AttributeError), worker.stdin as stream:  # type: ignore[union-attr]
            stream.write(pickle.dumps((folder, orders)))
    return workers


def _stop(workers: list[subprocess.Popen]) -> None:
    for worker in workers:
        worker.kill()
        worker.wait()


def _announce() -> None:
    if not _State.has_announced and sys.stderr is not None:
        _State.has_announced = True
        remark = "this happens once"
        if store.lasting_folder() is None:
            remark = "no folder is writable, so every process does this; set NUMBA_CACHE_DIR to keep the result"
        print(f"navindex: compiling kernels ({remark})", file=sys.stderr, flush=True)


def _after_fork() -> None:
    _State.compiling = threading.RLock()
    _State.behind = None  # They are the parent's.


atexit.register(lambda: _stop(_State.behind or []))
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
