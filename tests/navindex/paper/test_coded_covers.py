"""The methods that work on 16-bit distance codes give what plain loops on float64 distances give."""

import gc
import weakref

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import navindex
from indexes import cases
from navindex import build_graph
from navindex.paper import config, slow_diskann
from navindex.paper import greedy as greedy_module
from navindex.paper.problem import Problem
from navindex.paper.set_cover.oracle import build_oracle
from navindex.spaces import distance_codes
from navindex.spaces.distance_codes import encode_distances
from navindex.spaces.margin import MARGIN
from navindex.spaces.space import as_space
from oracle import gaussian, vector_violations


def symmetric(values):
    upper = np.triu(values, 1)
    return upper + upper.T


def near_copies(random, n):
    return np.repeat(random.normal(size=(-(-n // 5), 6)), 5, axis=0)[:n] + 1e-5 * random.normal(size=(n, 6))


def nearly_equal_with_outlier(random, n):
    values = 1 + 1e-9 * random.random((n, n))
    values[0] = 1e300
    return symmetric(values)


def asymmetric_by_rounding(random, n):
    points = random.integers(0, 7, (n, 2))
    return np.maximum(cdist(points, points) + 1e-7 * random.normal(size=(n, n)) * (1 - np.eye(n)), 0)


ROWS = {
    "normal": lambda random, n: random.normal(size=(n, 6)),
    "ties": lambda random, n: np.unpackbits(
        random.permutation(4096)[:n, None].astype(np.uint16).view(np.uint8), axis=1
    ),
    "near copies": near_copies,
    "all scales": lambda random, n: random.normal(size=(n, 6)) * 10.0 ** random.integers(-15, 15, (n, 1)),
}
MATRICES = {
    "whole numbers": lambda random, n: symmetric(random.integers(0, 6, (n, n))).astype(float),
    "one code": nearly_equal_with_outlier,
    "whole range": lambda random, n: symmetric(10.0 ** random.uniform(-320, 308, (n, n))),
    "asymmetric": asymmetric_by_rounding,
}
KINDS = [*ROWS, *MATRICES]


def example(kind, n, alpha, seed=0):
    """The data, their metric, the float64 distances that the cover rule compares, and that rule's factor."""
    data = (ROWS | MATRICES)[kind](np.random.default_rng(seed), n)
    if kind in MATRICES:
        return data, "precomputed", data, alpha
    rows = data.astype(np.float32)
    return rows, "l2", cdist(rows.astype(float), rows.astype(float), "sqeuclidean"), alpha * alpha * (1 + MARGIN)


def sets_of(distances, factor, source):
    with np.errstate(over="ignore"):
        return factor * distances < distances[source]


@given(st.sampled_from(KINDS), st.integers(10, 50), st.sampled_from([1.0, 1.05, 2.0, 1e100]), st.integers(0, 99))
def test_what_the_codes_decide_is_true(kind, n, alpha, seed):
    data, metric, distances, factor = example(kind, n, alpha, seed)
    codes = encode_distances(as_space(data, metric), factor, 1, False)
    values = codes.values[:, :n]
    for source, own in enumerate(values):
        sets = sets_of(distances, factor, source)
        assert ((values < codes.sure_below[own]) <= sets).all() and (sets <= (values < codes.maybe_below[own])).all()


@pytest.mark.parametrize(("kind", "share"), [("normal", 1e-3), ("ties", 0), ("whole numbers", 0)])
def test_close_calls_are_rare_and_a_tie_is_none(kind, share):
    data, metric, _, factor = example(kind, 200, 1.0)
    codes = encode_distances(as_space(data, metric), factor, 1, False)
    own, others = codes.values[0, :200], codes.values[1:, :200]
    assert ((codes.sure_below[own] <= others) & (others < codes.maybe_below[own])).mean() <= share


@pytest.mark.parametrize("kind", ["near copies", "asymmetric"])
def test_the_codes_depend_on_neither_tiles_nor_threads(kind, monkeypatch):
    data, metric, _, factor = example(kind, 300, 1.1)
    whole = encode_distances(as_space(data, metric), factor, 1, False)
    monkeypatch.setattr(distance_codes, "_TILE", 70)
    tiled = encode_distances(as_space(data, metric), factor, 3, False)
    assert all(map(np.array_equal, whole, tiled))


@pytest.mark.parametrize("alpha", cases([1.0, 1.2], [1.0]))
@pytest.mark.parametrize("kind", KINDS)
def test_greedy_takes_the_edges_that_the_textbook_loop_takes(kind, alpha, monkeypatch):
    data, metric, distances, factor = example(kind, 150, alpha)
    passes, count_together = [], greedy_module.count_rows_together
    monkeypatch.setattr(greedy_module, "count_rows_together", lambda *a: passes.append(count_together(*a)))
    graph = build_graph(data, metric=metric, alpha=alpha, method="greedy", drop_redundant=False)
    assert passes or (kind, alpha) == ("one code", 1.2)  # There every set holds only its own point.
    for source in range(0, 150, 3):
        sets, edges = sets_of(distances, factor, source), []
        while sets.any():
            edges.append(sets.sum(axis=1).argmax())
            sets = sets[:, ~sets[edges[-1]]]
        assert graph.neighbors(source).tolist() == edges


@pytest.mark.parametrize("method", ["greedy", "fast-set-cover", "bicriteria"])
@pytest.mark.parametrize("kind", KINDS)
def test_exactly_the_redundant_edges_are_dropped_by_default(kind, method):
    data, metric, distances, factor = example(kind, 30 if method == "bicriteria" else 150, 1.05)
    plain = build_graph(data, metric=metric, alpha=1.05, method=method, drop_redundant=False)
    graph = build_graph(data, metric=metric, alpha=1.05, method=method)
    for source in range(len(data)):
        sets, edges = sets_of(distances, factor, source), plain.neighbors(source).tolist()
        for u in edges[::-1]:
            if (sets[edges].sum(axis=0)[sets[u]] > 1).all():
                edges.remove(u)
        assert graph.neighbors(source).tolist() == edges
        assert np.array_equal(sets[edges].any(axis=0), distances[source] > 0)
    assert kind != "normal" or len(graph.indices) < len(plain.indices)


@pytest.mark.parametrize("kind", ROWS)
def test_slow_diskann_gives_the_same_graph_with_and_without_the_memory_for_codes(kind, monkeypatch):
    rows = example(kind, 200, 1.1)[0]
    oracles = []
    monkeypatch.setattr(slow_diskann, "build_oracle", lambda *a, **k: oracles.append(1) or build_oracle(*a, **k))
    coded = build_graph(rows, alpha=1.1, method="slow-diskann")
    monkeypatch.setattr(config, "OPTIONAL_MEMORY_SHARE", 0)
    assert build_graph(rows, alpha=1.1, method="slow-diskann") == coded and len(oracles) == 1


@pytest.mark.parametrize(("kind", "size"), [("normal", 0), ("near copies", 200)])
def test_only_near_copies_get_a_matrix_of_exact_distances(kind, size):
    assert len(build_oracle(Problem(as_space(example(kind, 200, 1.0)[0], "l2"), 1.0, MARGIN)).matrix) == size


@pytest.mark.parametrize("metric", cases(["l2", "cosine", "ip"], ["cosine"]))
def test_an_index_on_fast_set_cover_is_saved_opened_and_updated(metric, tmp_path):
    rows = gaussian(320, 8)
    index = navindex.NavigableIndex(8, metric, method="fast-set-cover", alpha=1.05)
    index.add(rows[:300])
    index.build()
    index.save(tmp_path / "index")
    index = navindex.load(tmp_path / "index")
    index.add(rows[300:])
    index.build()
    assert index.verify().ok and len(index.graph) == 320
    if metric != "ip":  # There an index rounds the radius of its embedding.
        assert index.graph == build_graph(rows, metric=metric, method="fast-set-cover", alpha=1.05)


def test_fast_set_cover_is_sparser_than_pruning():
    rows = gaussian(700, 16)
    graph = build_graph(rows, method="fast-set-cover")
    assert vector_violations(rows, graph) == 0
    assert len(graph.indices) < 0.9 * len(build_graph(rows, method="slow-diskann").indices)


@pytest.mark.parametrize("method", ["greedy", "fast-set-cover", "slow-diskann"])
def test_the_codes_are_freed_as_soon_as_the_method_ends(method, monkeypatch):
    rows, buffers = gaussian(100, 6), []
    build_graph(rows, method=method)  # Compiling leaves garbage that refers to the first call's arguments.

    def allocate(shape, dtype):
        buffers.append(weakref.ref(array := np.zeros(shape, dtype)))
        return array

    monkeypatch.setattr(distance_codes, "aligned_zeros", allocate)
    gc.disable()
    try:
        build_graph(rows, method=method, threads=1)
        assert [buffer() is None for buffer in buffers] == [True]
    finally:
        gc.enable()
