import runpy
from pathlib import Path

import h5py
import numpy as np
import pytest

import oracle
from navindex_eval.datasets.sources import SourceOptions, open_source


@pytest.fixture
def make(tmp_path, monkeypatch):
    """The script's `main`, for a small zoo in an empty cache."""
    monkeypatch.setenv("NAVINDEX_CACHE", str(tmp_path))
    main = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "make_datasets.py"))["main"]
    main.__globals__.update(ZOO_ROWS=300, ZOO_QUERIES=20)
    return main


@pytest.mark.parametrize(
    ("name", "metric"),
    [("zoo-one-hot-50-euclidean", "l2"), ("zoo-topics-64-angular", "cosine"), ("zoo-mixed-topics-64-ip", "ip")],
)
def test_the_harness_takes_a_made_set_by_name_and_its_neighbours_are_true(make, capsys, name, metric):
    assert make([name]) == 0 and "making" in capsys.readouterr().err
    source = open_source(name, SourceOptions({}, learn=True))
    assert (len(source.rows), len(source.queries), source.metric) == (300, 20, metric)
    assert oracle.recall(source.rows, source.queries, source.neighbors, metric) == 1
    assert oracle.scores(source.rows, source.queries).min() > 0
    assert (source.learn is not None) == ("mixed" in name)
    assert make([name]) == 0 and not capsys.readouterr().err


def test_a_set_is_made_from_its_source_with_no_need_of_the_sources_tools(make, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    with h5py.File(tmp_path / "wordnet-minilm-384-angular.hdf5", "w") as file:
        file["train"] = rows = oracle.gaussian(320, 30)
    assert make(["zoo-bits-384-euclidean"]) == 0
    source = open_source("zoo-bits-384-euclidean", SourceOptions({}))
    assert sorted(np.vstack([source.rows, source.queries]).tolist()) == sorted((rows > 0).tolist())


@pytest.mark.parametrize(
    ("name", "message"),
    [("zoo-mixed-fashion-784-euclidean", "fashion-mnist-784-euclidean needs the program apt-get"), ("zo", "'zoo'")],
)
def test_a_missing_tool_or_a_wrong_name_is_named_before_any_set_is_made(
    make, tmp_path, monkeypatch, capsys, name, message
):
    monkeypatch.setenv("PATH", "")
    assert make(["zoo-points-3-euclidean", name]) == 2
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())
