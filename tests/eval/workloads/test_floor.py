import numpy as np
import pytest

import oracle
from navindex import NavigableIndex
from navindex_eval.cli import main

BRIEF = ["--repeats", "1", "--single-queries", "5"]


def table(capsys, status):
    lines = capsys.readouterr().out.splitlines()[2:]
    assert status == any("!" in line for line in lines)
    return [line.split() for line in lines]


@pytest.fixture
def cloud(tmp_path):
    np.savez(file := tmp_path / "cloud.npz", train=oracle.gaussian(3000, 16), test=oracle.gaussian(100, 16, 1))
    return str(file)


@pytest.mark.slow
def test_each_set_gets_a_row_with_the_naive_recall_and_ties_count_as_hits(cloud, tmp_path, capsys):
    bits = oracle.gaussian(700, 12) > 0
    np.savez(tmp_path / "bits.npz", train=bits[:600], test=bits[600:])
    first, second = table(capsys, main(["floor", cloud, str(tmp_path / "bits.npz"), *BRIEF]))
    index = NavigableIndex(16)
    index.add(rows := oracle.gaussian(3000, 16))
    index.build()
    queries = oracle.gaussian(100, 16, 1)
    assert first[:2] == ["cloud", f"{oracle.recall(rows, queries, index.search(queries, 10)[1]):.4f}"]
    assert second[0] == "bits"
    for row in (first, second):
        assert row[5] == "yes" and row[8:11] == ["0", "(all", "pairs)"]


@pytest.mark.slow
def test_rounded_rows_are_judged_as_stored_and_their_loss_is_shown(cloud, capsys):
    (row,) = table(capsys, main(["floor", cloud, *BRIEF, "--no-hnswlib", "--precision", "8"]))
    index = NavigableIndex(16, precision=8)
    index.add(rows := oracle.gaussian(3000, 16))
    queries = oracle.gaussian(100, 16, 1)
    found = index.search(queries, 10)[1]
    assert row[1] == f"{oracle.recall(index.reconstruct(index.ids), queries, found):.4f}" and row[5] == "yes"
    assert row[-5] == f"{oracle.recall(rows, queries, found):.4f}" != row[1]


@pytest.mark.parametrize(("second", "recall"), [(-1, "1.0000"), (np.nextafter(np.float32(1), 2), "0.0000!")])
def test_only_an_exact_tie_counts_for_the_true_neighbour(tmp_path, capsys, monkeypatch, second, recall):
    np.savez(tmp_path / "pair.npz", train=np.float32([[1, 0], [second, 0], [9, 9]]), test=np.float32([[0, 0]]))
    monkeypatch.setattr(NavigableIndex, "search", lambda index, queries, k, **options: (None, np.array([[1]])))
    (row,) = table(capsys, main(["floor", str(tmp_path / "pair.npz"), *BRIEF, "--no-hnswlib", "-k", "1"]))
    assert row[1] == recall


def test_the_row_ends_with_the_search_that_was_planned(cloud, capsys, monkeypatch):
    monkeypatch.setattr(NavigableIndex, "info", lambda index: {"plan": {"search": "int8 scan", "why": "few rows"}})
    (row,) = table(capsys, main(["floor", cloud, *BRIEF, "--no-hnswlib", "--limit", "300"]))
    assert row[11:] == ["int8", "scan"]


@pytest.mark.parametrize("spoilt_size", [1, 100], ids=["one query a call", "batch"])
def test_an_exact_search_that_is_off_by_one_place_is_reported(cloud, capsys, monkeypatch, spoilt_size):
    search = NavigableIndex.search

    def with_the_eleventh_for_the_tenth(index, queries, k, **options):
        if not options.get("exact") or len(queries) != spoilt_size:
            return search(index, queries, k, **options)
        return tuple(np.delete(part, k - 1, axis=1) for part in search(index, queries, k + 1, **options))

    monkeypatch.setattr(NavigableIndex, "search", with_the_eleventh_for_the_tenth)
    (row,) = table(capsys, main(["floor", cloud, *BRIEF, "--no-hnswlib", "--targets", "50", "--limit", "300"]))
    assert row[5] == "no!" and row[7:11] == ["-", "0", "(50", "targets)"]
