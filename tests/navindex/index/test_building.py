from itertools import product

import numpy as np
import pytest

import oracle
from indexes import METRICS, assert_right, assert_same, built, cases, filled, reloaded, violations
from navindex.index import updates, upkeep
from navindex.methods import METHODS
from oracle import gaussian

pytestmark = pytest.mark.usefixtures("slow_scans")
QUERIES = gaussian(200, 16, 1)


@pytest.mark.parametrize(("metric", "alpha"), cases(product(METRICS, [1, 1.2, 2]), [("cosine", 1.2), ("ip", 1)]))
def test_any_metric_and_alpha_is_navigable_before_and_after_changes(metric, alpha):
    rows = gaussian(550, 16)
    index = built(rows[:500], metric, alpha=alpha)
    assert_right(index, rows[:500], QUERIES)
    index.add(rows[500:])
    index.remove([0])
    assert_right(index, rows[1:], QUERIES)
    assert index.verify().ok


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("metric", "alpha"), cases([("l2", 1), ("l2", 2), ("cosine", 1.2), ("ip", 1)], [("cosine", 1.2)])
)
def test_every_method_serves_an_index(method, metric, alpha):
    rows = np.rint(gaussian(50, 3) * 2)
    rows[7], rows[8] = rows[3], 0
    index = reloaded(built(rows[:45], metric, alpha=alpha, method=method))
    assert_right(index, rows[:45], gaussian(100, 3, 1))
    index.add(rows[45:])
    index.remove([0])
    assert_right(index, rows[1:], gaussian(100, 3, 1))
    assert index.method == method
    assert oracle.recall(rows[1:], rows, index.search(rows, 3, beam=30)[1] - 1, metric) >= 0.98


def test_a_method_that_cannot_finish_says_so_and_loses_nothing():
    rows = gaussian(50_000, 2)
    index = filled(rows, method="optimal")
    with pytest.raises(ValueError, match=r"lazy|hybrid"):
        index.build()
    assert index.search(rows[77], 1, exact=True)[1] == 77


@pytest.mark.parametrize("count", cases([600, 2000], [600]))
def test_certifying_later_mends_a_graph_that_is_not_navigable(count):
    rows = gaussian(count + 200, 16)
    index = built(rows[:count], certify=False)
    assert not index.certified
    assert index.verify().violations == violations(index, rows[:count]) > 0
    index.build(certify=True)
    assert_right(index, rows[:count], QUERIES)
    index.add(rows[count:-100])
    assert_right(reloaded(index), rows[:-100], QUERIES)
    index.add(rows[-100:])
    index.build(certify=False)
    assert not index.certified
    index.build(certify=True)
    assert_right(index, rows, QUERIES)


@pytest.mark.parametrize(("metric", "count"), cases([("l2", 1000), *product(METRICS, [4000])], [("l2", 1000)]))
def test_the_graph_does_not_depend_on_the_threads(metric, count):
    rows, outcomes = gaussian(count * 43 // 40, 16), []
    for threads in (1, 2, 3):
        index = built(rows[:count], metric, threads=threads)
        first = index.graph
        index.add(rows[count:])
        index.remove(range(10))
        outcomes.append((first, index.graph, index.search(QUERIES, 10)[1].tolist()))
    assert outcomes[0] == outcomes[1] == outcomes[2]


def test_a_search_builds_only_when_it_pays():
    index = filled(gaussian(2048, 16))
    index.search(QUERIES, 1)
    assert index.info()["unbuilt_rows"] == 2048
    index.add(QUERIES[0])
    index.search(QUERIES, 1)
    assert index.info()["unbuilt_rows"] == 0


def test_a_longer_row_than_planned_keeps_inner_product_right():
    rows = np.vstack([gaussian(1000, 16), gaussian(3, 16, 2) * 50])
    index = built(rows[:1000], "ip")
    index.add(rows[1000:])
    assert_right(reloaded(index), rows, QUERIES)


@pytest.mark.parametrize("error", cases([KeyboardInterrupt, MemoryError], [KeyboardInterrupt]))
@pytest.mark.parametrize(
    ("step", "start"),
    [("build_hybrid", 0), ("tune", 0), ("extend", 950), ("assemble_graph", 950), ("carry_over", 950)],
)
def test_a_build_that_is_interrupted_loses_nothing(step, start, error, monkeypatch):
    rows = gaussian(1000, 16)
    index = built(rows[:start])
    index.add(rows[start:])
    index.remove([0, 1])
    module = updates if start else upkeep
    how = {} if start else {"exact": True}
    before, real = index.search(QUERIES, 10, **how), getattr(module, step)

    def fail_afterwards(*arguments):
        real(*arguments)
        raise error

    with monkeypatch.context() as patch:
        patch.setattr(module, step, fail_afterwards)
        with pytest.raises(error):
            index.build()
    assert_same(index.search(QUERIES, 10, **how), before)
    index.build()
    assert_right(index, rows[2:], QUERIES)


@pytest.mark.slow
def test_siftsmall_is_navigable_over_all_pairs(shared_data):
    rows, queries = (
        np.fromfile(shared_data / "siftsmall" / f"siftsmall_{part}.fvecs", np.float32).reshape(-1, 129)[:, 1:]
        for part in ("base", "query")
    )
    index = built(rows)
    graph, norms = index.graph, (rows * rows).sum(axis=1)
    assert np.array_equal(rows, np.rint(rows))
    assert 4 * norms.max() < 2**24  # So float32 holds every sum exactly.
    for part in np.array_split(np.arange(len(rows)), 4):
        squares = norms[:, None] + norms[part] - 2 * rows @ rows[part].T
        for source, direct in enumerate(squares):
            assert ((squares[graph.neighbors(source)].min(axis=0) < direct) | (direct == 0)).all()
    assert not index.search(rows, 1, beam=1)[0].any()
    for k in (1, 10, 100):
        assert oracle.recall(rows, queries, index.search(queries, k)[1]) >= 0.98
    assert_same(index.search(queries, 100, exact=True), oracle.top_k(rows, queries, 100))
