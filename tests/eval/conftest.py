from contextlib import contextmanager

import pytest
from threadpoolctl import threadpool_limits


class InlineWorker:
    """Calls a `Bench` in this process, which spares a test the start of a process for each index."""

    def __init__(self, timeout):
        self._bench = None

    def call(self, method, *arguments):
        from navindex_eval.bench import Bench

        if method != "start":
            return getattr(self._bench, method)(*arguments)
        self._bench = Bench(*arguments)

    def call_watching_memory(self, method, *arguments):
        return self.call(method, *arguments), 2**20

    def close(self):
        pass


@pytest.fixture(scope="session")
def in_process():
    """Within `with in_process():`, a run keeps its contestants in this process and times each search once."""

    @contextmanager
    def patched():
        with pytest.MonkeyPatch.context() as patch, threadpool_limits():
            patch.setattr("navindex_eval.contest.Worker", InlineWorker)
            patch.setattr("navindex_eval.graph_contest.Worker", InlineWorker)
            patch.setattr("navindex_eval.bench._SHORTEST_TIMING", 1e-9)
            yield

    return patched


@pytest.fixture(autouse=True)
def no_pause_between_timings(monkeypatch):
    monkeypatch.setattr("navindex_eval.workloads.timing._SETTLE_SECONDS", 0)
