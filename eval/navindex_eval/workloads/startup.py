"""Time whole new processes, with an empty home folder, against the same program on a peer.

--wheel and --git each install into a new virtual environment. With neither,
this environment is used, with its kernels compiled and then with none.
The exit status is 1 if a target is missed.

example: navindex-eval startup --wheel dist/navindex-*.whl --git "git+file://$PWD"
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import venv
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import filelock
import numpy as np

from navindex.cli.program import about, positive, printable, say
from navindex.errors import import_extra
from navindex_eval.blas import blas_kernels, describe_blas
from navindex_eval.datasets.dataset import prepare
from navindex_eval.datasets.sources import SourceOptions, check_exists, open_source
from navindex_eval.machine import processor_features
from navindex_eval.workloads.timing import Figure, print_rows, seconds_for

_WORKER_START_SECONDS = 1.0  # A compile worker has taken its lock by then.
_ROWS = "import numpy; rows = numpy.random.default_rng(0).standard_normal(({rows}, 32), numpy.float32)\n"
_FLAT = "index = faiss.IndexFlatL2(32); index.add(rows); index.search(rows[:10], 10)"
_GRAPH = """import navindex
index = navindex.NavigableIndex(32); index.add(rows); index.build(); index.search(rows[:10], 10); index.save("ours")
"""
_PEER_GRAPH = """import hnswlib
index = hnswlib.Index("l2", 32); index.init_index(len(rows)); index.add_items(rows); index.knn_query(rows[:10], 10)
index.save_index("theirs")
"""
_LIST_LIBRARIES = "import faiss, json, threadpoolctl; print(json.dumps(threadpoolctl.threadpool_info()))"
_COUNT_THREADS = """
import os, threading
print(len(os.listdir("/proc/self/task")) if os.path.isdir("/proc/self/task") else threading.active_count())
"""
# This program builds, and then times a search for each line on its input. The choice of core and of memory addresses
# changes a speed by more than we want to measure, so it keeps to one core and searches a new copy each time.
_SERVE = """import copy, os, sys, time, numpy, xxhash, navindex
rows, queries = numpy.load("rows.npy"), numpy.load("queries.npy")
built = navindex.NavigableIndex(rows.shape[1], sys.argv[1]); built.add(rows); built.build()
if hasattr(os, "sched_setaffinity"): os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
for _ in sys.stdin:
    index = copy.deepcopy(built); seconds = []
    for _ in range(4):
        start = time.perf_counter(); found = index.search(queries, 10, threads=1)
        seconds.append(time.perf_counter() - start)
    print(min(seconds), xxhash.xxh3_64_hexdigest(b"".join(part.tobytes() for part in found)), flush=True)
"""
_COMPARED_ROUNDS = 21
_MIN_SPEED = 0.95  # Of the wheel's kernels, over those compiled on the spot.


class _Job(NamedTuple):
    name: str
    ours: str
    peer: str
    theirs: str
    max_ratio_compiled: float  # The project's targets: our time over the peer's, with kernels at hand and with none.
    max_ratio_cold: float | None


_JOBS = (
    _Job("flat drop-in", f"from navindex_adapters import faiss; {_FLAT}", "FAISS", f"import faiss; {_FLAT}", 5, 7),
    _Job("add, build, search, save", _GRAPH, "hnswlib", _PEER_GRAPH, 5, 30),
    _Job(
        "load, one search",
        'import navindex; navindex.load("ours").search(rows[0], 10)',
        "hnswlib",
        'import hnswlib; index = hnswlib.Index("l2", 32); index.load_index("theirs"); index.knn_query(rows[0], 10)',
        9,
        None,
    ),
)


class _Install(NamedTuple):
    name: str
    python: str
    has_kernels: bool
    cache: Path | None = None  # A new and empty one for each process, unless this is set.

    def start(self, program: str, folder: Path, *arguments: str, **variables: str) -> subprocess.Popen:
        home = tempfile.mkdtemp(dir=folder)
        settings = {name: value for name, value in os.environ.items() if not name.startswith("XDG_")}
        if self.python != sys.executable:
            settings.pop("PYTHONPATH", None)
        settings |= {"HOME": home, "USERPROFILE": home, "NUMBA_CACHE_DIR": str(self.cache or home), **variables}
        command = [self.python, "-c", program, *arguments]
        return subprocess.Popen(
            command, cwd=folder, env=settings, text=True, stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )

    def output(self, program: str, folder: Path, **variables: str) -> str:
        process = self.start(program, folder, **variables)
        output = process.communicate()[0]
        if process.returncode:
            raise OSError(f"a program failed with status {process.returncode} ({self.name})")
        return output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--wheel", type=Path, metavar="FILE", help="a wheel from `make wheel`")
    add("--git", metavar="URL", help="what pip installs the source from")
    add("--rows", nargs="+", type=positive, default=[10_000], metavar="N", help="of 32 values (default: 10000)")
    add("--repeats", type=positive, default=3, metavar="N", help="rounds of timing (default: 3)")
    add("--compare", nargs="+", default=[], metavar="DATASET", help="race the wheel's kernels with fresh ones on these")


def run(args: argparse.Namespace) -> int:
    if min(args.rows) < 10:
        raise ValueError(f"--rows must be at least 10, the neighbours that are asked for; got {min(args.rows)}")
    if args.compare and not (args.wheel and args.git):
        raise ValueError("--compare needs both --wheel and --git")
    for name in args.compare:
        check_exists(name)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        installs = list(_installs(args, folder))
        all_met = True
        for install in installs:
            libraries = json.loads(install.output(_LIST_LIBRARIES, folder))
            print(f"{install.name}: {describe_blas(blas_kernels(libraries, processor_features()))}")
        for rows in args.rows:
            for install in installs:
                print(f"\n{install.name}, {rows:,} rows")
                all_met &= print_rows(_figures(install, _ROWS.format(rows=rows), folder, args.repeats))
        for name in args.compare:
            all_met &= print_rows(_comparison(installs, name, folder))
    return 0 if all_met else 1


def _installs(args: argparse.Namespace, folder: Path) -> Iterator[_Install]:
    if args.wheel:
        yield _Install("from the wheel", _installed(str(args.wheel.resolve(strict=True)), folder / "wheel"), True)
    if args.git:
        yield _Install("from the source", _installed(args.git, folder / "git"), False)
    if not (args.wheel or args.git):
        import_extra("hnswlib", "peers")
        ready = _Install("this environment, with kernels", sys.executable, True, folder / "cache")
        ready.output(_ROWS.format(rows=max(args.rows)) + _GRAPH, folder)
        yield ready
        yield _Install("this environment, with an empty cache", sys.executable, False)


def _installed(source: str, folder: Path) -> str:
    say(f"installing {source}")
    venv.create(folder, with_pip=True, symlinks=os.name != "nt")
    python = str(folder / ("Scripts" if os.name == "nt" else "bin") / "python")
    pip = [
        python,
        "-m",
        "pip",
        "install",
        "--quiet",
        "--disable-pip-version-check",
        "--",
        source,
        "faiss-cpu",
        "hnswlib",
    ]
    if subprocess.run(pip).returncode:
        raise OSError(f"pip could not install {source} with faiss-cpu and hnswlib")
    return python


def _figures(install: _Install, rows: str, folder: Path, repeats: int) -> Iterator[Figure]:
    def seconds(program: str) -> float:
        taken = seconds_for(lambda: install.output(rows + program, folder))
        if not install.has_kernels:
            _wait_for_compile_workers(folder)
        return taken

    for job in _JOBS:
        if most := job.max_ratio_compiled if install.has_kernels else job.max_ratio_cold:
            rounds = [(seconds(job.ours), seconds(job.theirs)) for _ in range(repeats)]
            ours, theirs = map(statistics.median, zip(*rounds, strict=True))
            yield Figure(f"{job.name}: {ours:.2f} s over {job.peer}'s {theirs:.2f} s", ours / theirs, high=most)
    if install.has_kernels:
        threads = int(install.output(rows + _GRAPH + _COUNT_THREADS, folder, OMP_NUM_THREADS="1"))
        yield Figure("threads started with OMP_NUM_THREADS=1", threads - 1, high=0)


def _wait_for_compile_workers(folder: Path) -> None:
    """A program with no kernels can leave workers compiling them, which would disturb the next timing."""
    time.sleep(_WORKER_START_SECONDS)
    for lock in folder.rglob("background-*.lock"):
        with filelock.FileLock(lock):
            pass


def _comparison(installs: list[_Install], name: str, folder: Path) -> Iterator[Figure]:
    with about(name):
        dataset = prepare(open_source(name, SourceOptions({})), 10, 1000, None)
    np.save(folder / "rows.npy", dataset.rows)
    np.save(folder / "queries.npy", dataset.queries)
    print(f"\n{printable(dataset.name)}")
    servers = [install.start(_SERVE, folder, dataset.metric) for install in installs]
    try:
        rounds = [list(map(_ask, servers)) for _ in range(_COMPARED_ROUNDS)]
    finally:
        for server in servers:
            server.kill()
            server.communicate()
    yield Figure("rounds in which the answers differ", sum(wheel[1] != fresh[1] for wheel, fresh in rounds), high=0)
    speed = statistics.median(fresh[0] / wheel[0] for wheel, fresh in rounds)
    yield Figure("the wheel's speed over that of fresh kernels", speed, low=_MIN_SPEED)


def _ask(server: subprocess.Popen) -> tuple[float, str]:
    print(file=server.stdin, flush=True)
    if not (line := server.stdout.readline()):  # type: ignore[union-attr]
        raise OSError("a program failed while it built or searched")
    seconds, digest = line.split()
    return float(seconds), digest
