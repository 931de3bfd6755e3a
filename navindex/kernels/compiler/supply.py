"""Gets a kernel's code: from a file, from worker processes on all cores, or failing those by compiling it here.

numba compiles one function at a time in a process, so workers are the only way to use several cores. They also keep
numba and its settings out of the user's program.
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
from navindex.kernels.compiler import config, folders, store
from navindex.kernels.compiler.sources import compiler_is_as_recorded
from navindex.kernels.compiler.store import Code, Variant
from navindex.kernels.compiler.target import CHECKS_BOUNDS, SETS, VARIABLE
from navindex.runtime.memory import memory_limit
from navindex.runtime.progress import logged_progress
from navindex.runtime.threads import NO_FORK, check_now, default_threads

_PROGRAM = "import os; from navindex.kernels.compiler.worker import main; main(); os._exit(0)"


class _State:
    compiling = threading.RLock()
    seconds = 0.0
    background_workers: list[subprocess.Popen] | None = None  # None until this process has started its own.
    has_announced = False


def seconds_compiling() -> float:
    """How long this process has waited for kernels to be compiled."""
    return _State.seconds


def are_compiled(variants: Iterable[Variant]) -> bool:
    """Whether all are compiled. After a fresh install this does not iterate `variants`, which would derive keys."""
    for worker in _State.background_workers or ():
        worker.poll()  # Or a worker that has ended would stay as a zombie.
    return any(map(os.path.isdir, folders.readable_folders())) and all(map(store.read, variants))


def code_for(function: Callable[..., Any], variant: Variant, related: Callable[[], Iterable[Variant]]) -> Code:
    """The code of `variant`. If it must be compiled, the `related` kernels are compiled with it."""
    if code := store.read(variant):
        return code
    with _State.compiling:
        start = time.perf_counter()
        try:
            if variant.module.startswith("navindex.") and not store.read(variant):
                compile_all([variant, *related()])
            return store.read(variant) or compile_here(function, variant)
        finally:
            _State.seconds += time.perf_counter() - start


def compile_all(variants: Iterable[Variant], progress: bool | None = None) -> None:
    """Have workers compile those `variants` that are missing, all of one instruction set. A failure is not reported."""
    missing = _missing(variants)
    if not missing or (folder := folders.writable_folder()) is None:
        return
    _announce()
    workers = _start_workers(folder, missing, default_threads())
    try:
        label = f"compiling kernels for {missing[0].instructions}"
        with logged_progress(label, sum(variant.size for variant in missing), progress) as advance:
            while missing:
                have_ended = all(worker.poll() is not None for worker in workers)
                for variant in [variant for variant in missing if store.read_from(folder, variant.file_name)]:
                    missing.remove(variant)
                    advance(variant.size)
                if have_ended:
                    break
                check_now()
                time.sleep(config.POLL_SECONDS)
    finally:
        _stop(workers)
    store.prune(folder)


def compile_in_background(variants: Sequence[Variant]) -> bool:
    """Start compiling in the background, once, on half the cores. Returns False if workers cannot do that.

    The workers go on after this process ends, or a short program that is run again and again would never get kernels.
    While another process's workers are busy with the same cache, this starts none.
    """
    folder = folders.writable_folder()
    if not (_python() and folder and all(variant.key for variant in variants)):
        return False
    if _State.background_workers is None and _State.compiling.acquire(blocking=False):
        try:
            if (missing := _missing(variants)) and not _is_locked(_slot(folder, 0)):
                store.prune(folder)
                _State.background_workers = _start_workers(folder, missing, default_threads() // 2, is_background=True)
        finally:
            _State.compiling.release()
    return True


def compile_here(function: Callable[..., Any], variant: Variant) -> Code:
    """Compile in this process, which imports numba. Raises CompileError with numba's own error."""
    _announce()
    try:
        with NO_FORK:  # A child would inherit the compiler's lock, and no thread to release it.
            from navindex.kernels.compiler.backend import compile_variant

            code = compile_variant(function, variant)
    except MemoryError:
        raise
    except Exception as error:
        version = getattr(sys.modules.get("numba"), "__version__", "")
        raise CompileError(
            f"numba {version} could not compile navindex's kernel {variant.function}: {type(error).__name__}: {error}\n"
            "Install navindex from a wheel, which needs no compiling, or a numba that it is tested with (0.61 to 0.68)."
        ) from error
    if variant.key and compiler_is_as_recorded():
        store.write_if_possible(variant.file_name, code.content)
    return code


def _missing(variants: Iterable[Variant]) -> list[Variant]:
    """The largest first, so that the workers finish together."""
    return sorted({each for each in variants if each.key and not store.read(each)}, key=lambda each: -each.size)


def _slot(folder: Path, number: int) -> Path:
    """The lock that a background worker holds. However many programs share a cache, only one set of workers runs."""
    return folder / f"background-{number}.lock"


def _is_locked(path: Path) -> bool:
    import filelock

    try:
        with filelock.FileLock(path, timeout=0):
            return False
    except OSError as error:
        return isinstance(error, filelock.Timeout)


def _python() -> str | None:
    """The interpreter. In a server or a frozen program that embeds Python, `sys.executable` names the host instead."""
    paths = [Path(sys.executable or ""), Path(sys.prefix, "bin", "python3"), Path(sys.prefix, "python.exe")]
    found = [path for path in paths if path.name.lower().startswith("python") and path.is_file()]
    return None if getattr(sys, "frozen", False) or not found else os.path.abspath(found[0])


def _start_workers(
    folder: Path, variants: Sequence[Variant], max_workers: int, is_background: bool = False
) -> list[subprocess.Popen]:
    """At least one worker, if any can be started. `variants` has the largest first."""
    instructions = variants[0].instructions
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")} | {
        VARIABLE: instructions,
        "NUMBA_BOUNDSCHECK": str(int(CHECKS_BOUNDS)),
        "NUMBA_CPU_NAME": SETS[instructions].cpu,
        "NUMBA_CPU_FEATURES": SETS[instructions].llvm_features,
        "PYTHONPATH": os.pathsep.join(os.path.abspath(path) for path in sys.path if isinstance(path, str)),
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
    }
    # The largest kernel sets the time, so a further worker is no use once each has under half of its size to do.
    useful = math.ceil(2 * sum(variant.size for variant in variants) / variants[0].size) - 1
    count = int(min(max_workers, len(variants), useful, memory_limit() / config.BYTES_PER_WORKER))
    workers = []
    with suppress(OSError):
        for _ in range(max(count, 1)):
            if python := _python():
                worker = subprocess.Popen(
                    [python, "-P", "-c", _PROGRAM],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    env=environment,
                    start_new_session=is_background,  # Out of reach of the Ctrl-C that ends the program.
                )
                workers.append(worker)
    for number, worker in enumerate(workers):
        with suppress(OSError, pickle.PicklingError, AttributeError), worker.stdin as stream:  # type: ignore[union-attr]
            stream.write(pickle.dumps((folder, variants, _slot(folder, number) if is_background else None)))
    return workers


def _stop(workers: list[subprocess.Popen]) -> None:
    for worker in workers:
        worker.kill()
        worker.wait()


def _announce() -> None:
    if not _State.has_announced and sys.stderr is not None:
        _State.has_announced = True
        remark = "this happens once"
        if folders.writable_cache() is None:
            remark = "no folder is writable, so every process does this; set NUMBA_CACHE_DIR to keep the result"
        print(f"navindex: compiling kernels ({remark})", file=sys.stderr, flush=True)


def _leave_background_workers() -> None:
    """Let them finish after this process, unless their folder is a temporary one."""
    workers = _State.background_workers or []
    if workers and folders.writable_cache() is None:
        _stop(workers)
    for worker in workers:
        worker.returncode = 0  # Or Popen would warn that the process is still running.


def _after_fork() -> None:
    _State.compiling = threading.RLock()
    _State.background_workers = None  # They are the parent's.


atexit.register(_leave_background_workers)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
