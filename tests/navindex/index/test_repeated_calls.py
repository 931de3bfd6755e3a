"""A call for one query that repeats an earlier one skips most checks, and must behave no differently."""

import threading

import numpy as np
import pytest

import navindex
from indexes import assert_same, built, scanned_queries
from navindex.errors import IndexFileError
from navindex.search.walk.plan import WalkPlan
from navindex_adapters import faiss
from oracle import low_rank

pytestmark = pytest.mark.usefixtures("slow_scans")
ROWS = low_rank(1500, 12, 1)
QUERIES = low_rank(20, 12, 2)


@pytest.fixture
def repeats(monkeypatch):
    """The answers of the calls that took the short path."""
    answers, real = [], WalkPlan.search_one

    def search_one(*arguments):
        if answer := real(*arguments):
            answers.append(answer)
        return answer

    monkeypatch.setattr(WalkPlan, "search_one", search_one)
    return answers


def warmed(index, **how):
    for _ in range(3):
        index.search(QUERIES[:1], 10, **how)
    return index


@pytest.mark.parametrize("how", [{}, {"beam": 1}, {"recall": 0.9}, {"approximation": 2}, {"threads": 1}], ids=str)
def test_it_answers_as_a_batch_does_from_any_thread(how, repeats):
    index = warmed(built(ROWS), **how)
    repeats.clear()
    thread = threading.Thread(target=lambda: [index.search(query, 10, **how) for query in QUERIES])
    thread.start()
    thread.join()
    assert_same(map(np.vstack, zip(*repeats, strict=True)), index.search(QUERIES, 10, **how))


def test_other_forms_of_a_query_get_the_same_answer_and_bad_calls_the_same_error(repeats):
    index = warmed(built(ROWS), beam=1)
    assert repeats
    query = QUERIES[:1]
    for other in (query.astype(np.float64), query.astype(">f4"), query.repeat(2, axis=1)[:, ::2], query.tolist()):
        assert_same(index.search(other, 10, beam=1), index.search(query, 10, beam=1))
    for error, message, (q, k, beam) in [
        (ValueError, "finite|NaN", (query * np.nan, 10, 1)),
        (ValueError, "64", (query[:, 1:].copy(), 10, 1)),
        (TypeError, "k must", (query, 10.0, 1)),
        (TypeError, "beam must", (query, 10, True)),
        (TypeError, "beam must", (query, 10, [1])),
    ]:
        with pytest.raises(error, match=message):
            index.search(q, k, beam=beam)


@pytest.mark.parametrize(
    ("name", "good", "bad"), [("threads", 2, 2.0), ("recall", 1, True), ("approximation", 1, True), ("exact", False, 0)]
)
def test_a_refused_argument_stays_refused_after_an_equal_one_was_accepted(name, good, bad):
    index = warmed(built(ROWS), **{name: good})
    with pytest.raises(TypeError, match=name):
        index.search(QUERIES[:1], 10, **{name: bad})


def test_it_scans_a_remote_query_and_sees_each_change(repeats):
    index = warmed(built(ROWS))
    remote = np.full(64, 1000, np.float32)
    with scanned_queries() as sizes:
        answer = index.search(remote, 10)
    assert sizes == [1] and answer is repeats[-1]
    assert_same(answer, index.search(remote, 10, exact=True))
    index.remove(first := index.search(QUERIES[0], 10)[1][0, 0])
    assert first not in warmed(index).search(QUERIES[0], 10)[1]
    index.add(QUERIES[0], [9000])
    assert warmed(index).search(QUERIES[0], 10)[1][0, 0] == 9000


def test_it_notices_that_a_mapped_file_was_cut(tmp_path, repeats):
    built(ROWS).save(path := tmp_path / "index")
    index = warmed(navindex.load(path, mmap=True))
    assert repeats
    path.write_bytes(b"")
    with pytest.raises(IndexFileError, match="changed in place"):
        index.search(QUERIES[:1], 10)


def test_the_drop_in_takes_the_same_path_and_keeps_faisss_rules(repeats):
    index = faiss.IndexIDMap(faiss.IndexFlatL2(64, recall=0.99))
    index.add_with_ids(ROWS, np.arange(len(ROWS)) + 500)
    index.index.build()
    warmed(index)
    repeats.clear()
    assert_same(index.search(QUERIES[:1], 10), (part[:1] for part in index.search(QUERIES, 10)))
    assert len(repeats) == 1
    assert (index.search(QUERIES[:1] * np.nan, 10)[1] == -1).all()
    with pytest.raises(ValueError, match="one vector is"):
        index.search(QUERIES[0], 10)
    index.remove_ids(np.array([500]))
    assert warmed(index).search(ROWS[7:8], 10)[1][0, 0] == 507


def test_the_drop_in_reconstructs_a_copy_before_and_after_removals():
    index = faiss.IndexFlatIP(64)
    index.add(ROWS)
    index.reconstruct(3)[:] = 0
    assert_same([index.reconstruct(3)], [ROWS[3]])
    for missing in (-1, len(ROWS)):
        with pytest.raises(RuntimeError, match="not found"):
            index.reconstruct(missing)
    index.remove_ids(np.array([1]))
    assert_same([index.reconstruct(3)], [ROWS[4]])
