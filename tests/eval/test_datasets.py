import io
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import h5py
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
NAME = "mnist-784-euclidean"


def benchmark_bytes(rows=ROWS):
    with h5py.File(content := io.BytesIO(), "w") as store:
        store.update(train=rows, test=QUERIES, neighbors=NEIGHBORS)
        store.attrs["distance"] = "euclidean"
    return content.getvalue()


class Handler(BaseHTTPRequestHandler):
    """Sends `server.content`, hanging up after as many bytes as the next of `server.cuts` says."""

    def do_GET(self):
        server = self.server
        asked = self.headers["Range"]
        server.ranges.append(asked)
        if self.path != f"/{NAME}.hdf5":
            return self.send_error(404)
        tag = f'"{hash(server.content)}"'
        size = len(server.content)
        start = int(asked[6:-1]) if asked and server.resumes and self.headers["If-Range"] in (tag, None) else 0
        if start >= size:
            return self.send_error(416)
        self.send_response(206 if start else 200)
        self.send_header("ETag", tag)
        self.send_header("Content-Length", size - start)
        self.send_header("Content-Range", f"bytes {start}-{size - 1}/{size}")
        self.end_headers()
        self.wfile.write(server.content[start:][: server.cuts.pop(0) if server.cuts else None])

    def log_message(self, *args):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setenv("NAVINDEX_CACHE", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.content = benchmark_bytes()
        server.cuts = []
        server.ranges = []
        server.resumes = True
        options = SourceOptions({}, mirror=f"http://127.0.0.1:{server.server_port}")
        server.fetch = lambda name=NAME: open_source(name, options)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_a_standard_set_is_downloaded_once(server, tmp_path):
    for _ in range(2):
        source = server.fetch()
        np.testing.assert_array_equal(source.rows, ROWS)
    assert (source.name, source.metric, server.ranges) == (NAME, "l2", [None])
    assert [file.name for file in tmp_path.iterdir()] == [f"{NAME}.hdf5"]


@pytest.mark.parametrize("resumes", [True, False])
def test_a_broken_download_carries_on_where_it_stopped(server, tmp_path, resumes):
    server.cuts = [5000]
    server.resumes = resumes
    server.fetch()
    assert server.ranges == [None, "bytes=5000-"]
    assert (tmp_path / f"{NAME}.hdf5").read_bytes() == server.content


@pytest.mark.parametrize("rows", [ROWS, -ROWS], ids=["same file", "file changed since"])
def test_a_later_run_resumes_a_download_that_gave_up(server, tmp_path, rows):
    server.cuts = [9000, 0, 0, 0]
    with pytest.raises(ValueError, match="run the command again"):
        server.fetch()
    assert not (tmp_path / f"{NAME}.hdf5").exists()
    server.content = server.content if rows is ROWS else benchmark_bytes(rows)
    np.testing.assert_array_equal(server.fetch().rows, rows)
    assert server.ranges[-1] == "bytes=9000-"


def test_a_partial_file_that_is_too_long_is_fetched_again(server, tmp_path):
    (tmp_path / f"{NAME}.part").write_bytes(bytes(10**6))
    np.testing.assert_array_equal(server.fetch().rows, ROWS)


def test_an_error_page_is_never_cached(server, tmp_path):
    with pytest.raises(ValueError, match="404"):
        server.fetch("glove-25-angular")
    server.content = b"<html>sign in</html>"
    with pytest.raises(ValueError, match="did not send an HDF5 file"):
        server.fetch()
    assert not list(tmp_path.glob("*.hdf5"))


def test_a_misspelt_name_gets_a_suggestion_and_no_request(server):
    with pytest.raises(ValueError, match="did you mean glove-25-angular"):
        server.fetch("glove-25-anglar")
    assert server.ranges == []


def test_a_folder_with_a_standard_name_is_read_only_if_it_holds_vectors(server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / NAME).mkdir()
    (tmp_path / NAME / "results.json").write_text("{}")
    np.testing.assert_array_equal(server.fetch().rows, ROWS)
    np.insert((-ROWS).view(np.int32), 0, 8, axis=1).tofile(tmp_path / NAME / "base.fvecs")
    np.testing.assert_array_equal(server.fetch().rows, -ROWS)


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


def test_bad_data_is_refused_with_the_row_that_the_file_has():
    with pytest.raises(ValueError, match=r"row 299 .* NaN"):
        prepare(Source("x", np.vstack([ROWS[:-1], np.full(8, np.nan)])), 5, 1000)
    with pytest.raises(ValueError, match="too few for k = 10"):
        prepare(Source("x", ROWS[:5]), 10, 1000)


def test_a_texmex_folder_brings_its_queries_and_true_neighbours(shared_data):
    dataset = prepare(open_source(str(shared_data / "siftsmall"), SourceOptions({})), 100, 1000)
    assert (dataset.name, dataset.rows.shape, dataset.notes) == ("siftsmall", (10_000, 128), [])
    assert dataset.truth.recall(read_vectors(shared_data / "siftsmall/siftsmall_groundtruth.ivecs"), 0) == 1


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


def test_the_demo_has_over_twenty_thousand_different_real_vectors():
    assert len(np.unique(photo_patches().rows, axis=0)) > 25_000
