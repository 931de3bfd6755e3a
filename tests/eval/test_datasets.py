import numpy as np
import pytest

import oracle
from navindex.formats import read_vectors
from navindex_eval.datasets.dataset import Source, prepare
from navindex_eval.datasets.photographs import photo_patches
from navindex_eval.datasets.sources import SourceOptions, open_source

ROWS = oracle.gaussian(300, 8)
QUERIES = oracle.gaussian(20, 8, 1)
NEIGHBORS = oracle.top_k(ROWS, QUERIES, 10)[1]


def test_learn_queries_are_read_when_asked_for_and_scaled_like_the_others(tmp_path):
    np.savez(file := tmp_path / "set.npz", train=ROWS, test=QUERIES, learn=-QUERIES)
    given, withheld = (
        prepare(open_source(str(file), SourceOptions({}, "cosine", learn=learn)), 5, 20) for learn in (True, False)
    )
    np.testing.assert_array_equal(given.learn, -given.queries)
    assert withheld.learn is None and withheld.digest() != given.digest()


def test_missing_queries_are_held_out_of_the_rows():
    dataset = prepare(Source("x", ROWS), 5, 1000)
    assert (len(dataset.rows), len(dataset.queries)) == (270, 30)
    assert sorted(map(tuple, [*dataset.rows, *dataset.queries])) == sorted(map(tuple, ROWS))


@pytest.mark.parametrize(
    ("neighbors", "metric", "limit", "k", "recomputed"),
    [
        (NEIGHBORS, "l2", None, 10, False),
        (NEIGHBORS, "l2", 100, 10, True),
        (NEIGHBORS, "l2", None, 11, True),
        (NEIGHBORS, "cosine", None, 10, True),
        (NEIGHBORS + 1, "l2", None, 10, True),
        (NEIGHBORS + 1000, "l2", None, 10, True),
    ],
)
def test_true_neighbours_are_recomputed_when_those_given_do_not_apply(neighbors, metric, limit, k, recomputed):
    dataset = prepare(Source("x", ROWS, QUERIES, neighbors, metric), k, 1000, limit)
    assert len(dataset.rows) == (limit or 300)
    np.testing.assert_array_equal(dataset.truth.neighbors, oracle.top_k(dataset.rows, QUERIES, k, metric)[1])
    assert any("computed" in note for note in dataset.notes) == recomputed


def test_wrong_neighbours_are_noticed_on_data_of_small_scale():
    dataset = prepare(Source("x", ROWS * 1e-5, QUERIES * 1e-5, NEIGHBORS, "ip"), 10, 20)
    np.testing.assert_array_equal(dataset.truth.neighbors, oracle.top_k(ROWS, QUERIES, 10, "ip")[1])


def test_bad_data_is_refused_with_the_row_that_the_file_has():
    with pytest.raises(ValueError, match=r"row 299 .* NaN"):
        prepare(Source("x", np.vstack([ROWS[:-1], np.full(8, np.nan)])), 5, 1000)
    with pytest.raises(ValueError, match="too few for k = 10"):
        prepare(Source("x", ROWS[:5]), 10, 1000)


def test_a_texmex_folder_brings_its_queries_and_true_neighbours(shared_data):
    dataset = prepare(open_source(str(shared_data / "siftsmall"), SourceOptions({})), 100, 1000)
    assert (dataset.name, dataset.rows.shape, dataset.notes) == ("siftsmall", (10_000, 128), [])
    assert dataset.truth.recall(read_vectors(shared_data / "siftsmall/siftsmall_groundtruth.ivecs"), 0) == 1


@pytest.mark.slow
def test_a_column_of_a_hugging_face_dataset(tmp_path, monkeypatch):
    import datasets

    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")
    monkeypatch.setattr(datasets.config, "HF_HUB_OFFLINE", True)
    table = datasets.Dataset.from_dict({"text": ["a"] * 300, "small": ROWS[:, :2], "embedding": ROWS})
    datasets.DatasetDict(train=table, test=table.select([5, 3])).save_to_disk(tmp_path / "saved")
    table.to_parquet(tmp_path / "files" / "train.parquet")
    options = SourceOptions({"columns": "embedding"})
    for name in (str(tmp_path / "saved"), f"hf:{tmp_path / 'files'}"):
        np.testing.assert_array_equal(open_source(name, options).rows, ROWS)
    np.testing.assert_array_equal(
        open_source(str(tmp_path / "saved"), options._replace(split="test")).rows, ROWS[[5, 3]]
    )
    with pytest.raises(ValueError, match="'small', 'embedding'"):
        open_source(str(tmp_path / "saved"), SourceOptions({}))


@pytest.mark.slow
def test_the_demo_has_over_twenty_thousand_different_real_vectors():
    assert len(np.unique(photo_patches().rows, axis=0)) > 25_000
