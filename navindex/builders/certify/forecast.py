"""What a build will cost, from a few sampled sources. Above alpha = 1, graphs get dense quickly in high dimensions."""

import time
import warnings
from typing import Any, NamedTuple

import numpy as np

from navindex.builders.certify.job import Job
from navindex.builders.certify.rounds import RepairRound, certify
from navindex.builders.tasks.executor import LocalExecutor
from navindex.graph.edges import Edges
from navindex.kernels.compiler.target import INSTRUCTIONS
from navindex.runtime.memory import memory_limit

WARN_SECONDS = 600  # A longer build is worth a warning.
_SOURCES = 24  # Degrees vary little between sources, and each one sampled costs a sweep of all targets.
_SMALL = 4000  # Even the complete graph on this many nodes is built in seconds.
_BYTES_AN_EDGE = 24  # The lists, and their copies while a round joins them.
# Rough rates of one core, a second: 8-bit multiplications in the sweep, and lanes compared. ARM's are not measured:
# dotprod is taken to be a little below avx2, and neon like plain.
_MULTIPLICATIONS = {"avx512": 1.5e11, "avx2": 7e10, "dotprod": 5e10}.get(INSTRUCTIONS, 2e10)
_COMPARISONS = 2e10


class Forecast(NamedTuple):
    degree: float
    seconds: float
    bytes: float


class _TimedExecutor(LocalExecutor):
    """Adds up the time spent on repair, the part of a build whose cost depends most on the data."""

    seconds = 0.0

    def map(self, task: Any, job: Job, shared: Any, items: Any, done: Any) -> list[Any]:
        start = time.perf_counter()
        results = super().map(task, job, shared, items, done)
        self.seconds += time.perf_counter() - start if isinstance(shared, RepairRound) else 0.0
        return results


def forecast(job: Job, threads: int, seed: int) -> Forecast:
    """The mean degree, time and edge memory of certifying `job`."""
    nodes = job.geometry.nodes
    random = np.random.default_rng(seed)
    sources = np.sort(random.choice(nodes, min(_SOURCES, len(nodes)), replace=False))
    executor = _TimedExecutor(1)
    n = len(nodes)
    certify(job, Edges.none(n), sources[:1], nodes[:256], LocalExecutor(1), random, lambda pairs: None)  # Compiles.
    cover = certify(job, Edges.none(n), sources, nodes, executor, random, lambda pairs: None, budget=48 * len(sources))
    degree = float(Edges.from_near(job.near).degrees.mean() + cover.degrees[sources].mean())
    sweep_seconds = n * n * (len(job.geometry.codes.centre) / _MULTIPLICATIONS + degree / 2 / _COMPARISONS)
    return Forecast(
        degree, (sweep_seconds + executor.seconds * n / len(sources)) / threads, _BYTES_AN_EDGE * degree * n
    )


def check_forecast(job: Job, alpha: float, threads: int, seed: int, warns: bool = True) -> None:
    """Warn of a long build if it `warns`, and refuse one that cannot fit in memory."""
    n = len(job.near)
    if n <= _SMALL or (alpha == 1 and n * n * len(job.geometry.codes.centre) / _MULTIPLICATIONS < WARN_SECONDS / 4):
        return
    degree, seconds, size = forecast(job, threads, seed)
    outlook = (
        f"at alpha={alpha:g} these {n:,} rows need about {degree:,.0f} edges each and {size / 2**30:,.1f} GiB to build"
    )
    remedy = 'certify="reachable" finds every row too, and builds in near-linear time'
    if alpha > 1:
        remedy = f"An alpha nearer 1 needs fewer edges, and {remedy}"
    if size > memory_limit():
        raise MemoryError(f"{outlook}, more than this machine's {memory_limit() / 2**30:,.1f} GiB. {remedy}.")
    if warns and seconds > WARN_SECONDS:
        warnings.warn(f"{outlook}, in roughly {seconds / 60:,.0f} minutes. {remedy}.", RuntimeWarning, stacklevel=2)
