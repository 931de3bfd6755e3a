import importlib
import itertools
import subprocess
import sys
from importlib.resources import files

import numpy as np
import psutil
import pytest
import yaml

import navindex
import oracle
from navindex_adapters.ann_benchmarks import Navindex
from navindex_adapters.ann_benchmarks.module import VibeNavindex

ROWS = oracle.gaussian(500, 12) * np.linspace(1, 3, 500, dtype="f4")[:, None]
QUERIES = oracle.gaussian(20, 12, 1)


def combinations(grid):
    return list(itertools.product(*(grid.values() if isinstance(grid, dict) else grid)))


@pytest.mark.parametrize(
    ("project", "distance", "metric"),
    [
        ("ann-benchmarks", "euclidean", "l2"),
        pytest.param("ann-benchmarks", "angular", "cosine", marks=pytest.mark.slow),
        pytest.param("vibe", "ip", "ip", marks=pytest.mark.slow),
    ],
)
def test_each_configured_entry_runs_through_the_runners_calls(project, distance, metric):
    config = yaml.safe_load((files("navindex_adapters.ann_benchmarks") / project / "config.yml").read_text())
    (entry,) = config["float"]["any"]
    (group,) = entry["run_groups"].values()
    names = []
    for arguments in combinations(group["args"]):
        algorithm = getattr(importlib.import_module(f"{entry['module']}.module"), entry["constructor"])(
            distance, *arguments
        )
        assert algorithm.get_memory_usage() > 0
        algorithm.fit(ROWS)
        for query_arguments in combinations(group["query_args"]):
            algorithm.set_query_arguments(*query_arguments)
            found = np.array([algorithm.query(query, 10) for query in QUERIES])
            algorithm.batch_query(QUERIES, 10)
            np.testing.assert_array_equal(algorithm.get_batch_results(), found)
            names.append(str(algorithm))
        assert oracle.recall(ROWS, QUERIES, found, metric) > 0.99
        algorithm.done()
    assert len(set(names)) == len(names) > 10


@pytest.mark.slow
def test_a_fresh_process_loads_its_code_before_the_build_is_timed():
    program = """if True:
        import numpy as np
        from navindex_adapters.ann_benchmarks.module import Navindex
        from navindex.kernels.compiler.jit import KERNELS
        rows = np.random.default_rng(1).normal(size=(4000, 24)).astype("f4")
        algorithm = Navindex("angular")
        before = sum(len(kernel.loaded) for kernel in KERNELS)
        algorithm.fit(rows)
        algorithm.set_query_arguments(20)
        algorithm.query(rows[0], 10)
        algorithm.batch_query(rows[:100], 10)
        print(before, sum(len(kernel.loaded) for kernel in KERNELS), algorithm.get_additional()["compile_seconds"])
    """
    before, after, seconds = map(float, subprocess.check_output([sys.executable, "-c", program]).split())
    assert before == after > 0 and seconds == 0


@pytest.fixture
def no_warm_up(monkeypatch):
    monkeypatch.setattr(Navindex, "_warm_up", lambda algorithm: None)


def test_memory_is_counted_as_each_project_counts_it(no_warm_up):
    resident = Navindex("euclidean").get_memory_usage
    unique = VibeNavindex("euclidean").get_memory_usage
    assert resident() * 1024 == pytest.approx(psutil.Process().memory_info().rss, rel=0.01)
    assert unique() * 1024 == pytest.approx(psutil.Process().memory_full_info().uss, rel=0.01)


def test_vibes_sample_queries_reach_calibrate(monkeypatch, no_warm_up):
    samples = []
    calibrate = navindex.NavigableIndex.calibrate
    monkeypatch.setattr(
        navindex.NavigableIndex, "calibrate", lambda index, given: samples.append(given) or calibrate(index, given)
    )
    algorithm = VibeNavindex("ip")
    algorithm.fit_ood(ROWS, QUERIES, None)
    assert len(samples) == 1 and samples[0] is QUERIES
    assert oracle.recall(ROWS, QUERIES, np.array([algorithm.query(query, 10) for query in QUERIES]), "ip") > 0.95


def test_padding_is_never_returned(no_warm_up):
    algorithm = Navindex("euclidean")
    algorithm.fit(ROWS[:3])
    algorithm.batch_query(QUERIES, 10)
    assert sorted(algorithm.query(QUERIES[0], 10)) == sorted(algorithm.get_batch_results()[0]) == [0, 1, 2]


def test_a_metric_that_is_not_supported_is_refused():
    with pytest.raises(ValueError, match="got 'hamming'"):
        Navindex("hamming")
