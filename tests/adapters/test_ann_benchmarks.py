import importlib
import itertools
from importlib.resources import files

import numpy as np
import pytest
import yaml

import oracle
from navindex_adapters.ann_benchmarks import Navindex

ROWS = oracle.gaussian(500, 12) * np.linspace(1, 3, 500, dtype="f4")[:, None]
QUERIES = oracle.gaussian(20, 12, 1)


def combinations(grid):
    return list(itertools.product(*(grid.values() if isinstance(grid, dict) else grid)))


@pytest.mark.parametrize(
    ("project", "distance", "metric"),
    [("ann-benchmarks", "euclidean", "l2"), ("ann-benchmarks", "angular", "cosine"), ("vibe", "ip", "ip")],
)
def test_each_configured_entry_runs_through_the_runners_calls(project, distance, metric):
    config = yaml.safe_load((files("navindex_adapters.ann_benchmarks") / project / "config.yml").read_text())
    (entry,) = config["float"]["any"]
    (group,) = entry["run_groups"].values()
    names = []
    for arguments in combinations(group["args"]):
        algorithm = getattr(importlib.import_module(entry["module"]), entry["constructor"])(distance, *arguments)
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


def test_padding_is_never_returned():
    algorithm = Navindex("euclidean")
    algorithm.fit(ROWS[:3])
    algorithm.batch_query(QUERIES, 10)
    assert sorted(algorithm.query(QUERIES[0], 10)) == sorted(algorithm.get_batch_results()[0]) == [0, 1, 2]


def test_a_metric_that_is_not_supported_is_refused():
    with pytest.raises(ValueError, match="got 'hamming'"):
        Navindex("hamming")
