"""Predicts a build's degree, time and memory from a few sampled sources.

Above alpha = 1, graphs get dense quickly in high dimensions, and a user should learn that before the wait.
"""

import time
import warnings
from typing import Any, NamedTuple

import numpy as np

from navindex.builders import config
from navindex.builders.certify import costs
from navindex.builders.certify.job import Job
from navindex.builders.certify.rounds import RepairRound, certify
from navindex.builders.tasks.executor import LocalExecutor
from navindex.graph.edges import Edges
from navindex.runtime.memory import memory_limit


class Forecast(NamedTuple):
    degree: float
    seconds: float
    bytes: float


class _TimedExecutor(LocalExecutor):
    """Adds up the time spent on repair, which depends too much on the data for the cost model to predict."""

    seconds = 0.0

    def map(self, task: Any, job: Job, shared: Any, items: Any, done: Any) -> list[Any]:
        start = time.perf_counter()
        results = super().map(task, job, shared, items, done)
        self.seconds += time.perf_counter() - start if isinstance(shared, RepairRound) else 0.0
        return results


def forecast(job: Job, threads: int, seed: int) -> Forecast:
    """Predict the mean degree, the time and the memory for edges of certifying `job`."""
    nodes = job.geometry.nodes
    n = len(nodes)
    random = np.random.default_rng(seed)
    sources = np.sort(random.choice(nodes, min(config.FORECAST_SOURCES, n), replace=False))
    # A first small run loads the kernels, which must not be timed.
    certify(job, Edges.none(n), sources[:1], nodes[:256], LocalExecutor(1), random, lambda pairs: None)
    executor = _TimedExecutor(1)
    pairs_per_round = config.FORECAST_PAIRS_PER_SOURCE * len(sources)
    cover = certify(job, Edges.none(n), sources, nodes, executor, random, lambda pairs: None, pairs_per_round)
    degree = float(Edges.from_near(job.near).degrees.mean() + cover.degrees[sources].mean())
    seconds = _sweep_seconds(job, degree) + executor.seconds * n / len(sources)
    return Forecast(degree, seconds / threads, costs.BYTES_PER_EDGE * degree * n)


def _sweep_seconds(job: Job, degree: float) -> float:
    return costs.to_seconds(costs.sweep_cycles(len(job.near), len(job.geometry.codes.centre), degree))


def check_forecast(job: Job, alpha: float, threads: int, seed: int, warns: bool = True) -> None:
    """Refuse a build that cannot fit in memory and, if `warns`, warn of a long one."""
    n = len(job.near)
    # At alpha = 1 the sweep's products are most of the work, so a build in which they are quick needs no forecast.
    if n <= config.FORECAST_MIN_NODES or (alpha == 1 and _sweep_seconds(job, 0) < config.WARN_SECONDS / 4):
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
    if warns and seconds > config.WARN_SECONDS:
        warnings.warn(f"{outlook}, in roughly {seconds / 60:,.0f} minutes. {remedy}.", RuntimeWarning, stacklevel=2)
