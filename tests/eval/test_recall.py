import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import oracle
from navindex_eval.beams import bracket, interpolate, try_beams
from navindex_eval.datasets.dataset import Source, prepare
from navindex_eval.recall import Truth, exact_neighbors


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
def test_true_neighbours_equal_a_naive_scan_across_blocks(metric, monkeypatch):
    monkeypatch.setattr("navindex_eval.recall._BLOCK_ROWS", 800)
    monkeypatch.setattr("navindex_eval.recall._BLOCK_VALUES", 800 * 50)
    rows = oracle.gaussian(900, 6) * np.linspace(1, 3, 900)[:, None]
    queries = oracle.gaussian(60, 6, 1)
    dataset = prepare(Source("x", rows, queries, metric=metric), 5, 600)
    np.testing.assert_array_equal(dataset.truth.neighbors, oracle.top_k(rows.astype("f4"), queries, 5, metric)[1])


def test_true_neighbours_survive_a_large_offset():
    rows = oracle.gaussian(500, 8)
    rows[:, 0] = 1e12
    np.testing.assert_array_equal(exact_neighbors(rows, rows[:20], "l2", 3), oracle.top_k(rows, rows[:20], 3)[1])


@given(seed=st.integers(0, 1000), k=st.integers(1, 8), tolerance=st.sampled_from([0, 1e-3, 0.5]))
def test_recall_equals_a_naive_count_with_ties_repeats_and_padding(seed, k, tolerance):
    random = np.random.default_rng(seed)
    rows, queries = (random.integers(0, 3, (n, 3)).astype("f4") for n in (20, 6))
    found = random.integers(-1, 20, (6, k))
    distances = np.sqrt(oracle.scores(rows, queries))
    hits = sum(
        line[row] <= np.sort(line)[k - 1] + tolerance
        for line, ids in zip(distances, found, strict=True)
        for row in set(ids) - {-1}
    )
    assert Truth(rows, queries, "l2", exact_neighbors(rows, queries, "l2", 8)).recall(found, tolerance) == hits / (
        6 * k
    )


@pytest.mark.parametrize(
    ("metric", "scale", "offset"), [("l2", 1e-4, 0), ("l2", 1e6, 0), ("ip", 1e-4, 0), ("cosine", 1, 1000)]
)
def test_by_default_a_miss_is_a_miss_at_any_scale(metric, scale, offset):
    rows, queries = (oracle.gaussian(n, 32, n) * scale + offset for n in (500, 50))
    dataset = prepare(Source("x", rows, queries, metric=metric), 10, 50)
    ranked = oracle.top_k(dataset.rows, dataset.queries, 45, metric)[1]
    assert dataset.truth.recall(ranked[:, :10]) == 1
    assert dataset.truth.recall(np.hstack([ranked[:, :3], ranked[:, 38:]])) == 0.3


def test_by_default_a_tie_is_a_hit_though_scaling_to_unit_length_broke_it():
    rows = oracle.gaussian(1, 32) * np.linspace(1, 2, 40, dtype=np.float32)[:, None]
    truth = prepare(Source("x", rows, oracle.gaussian(1, 32, 1), metric="cosine"), 10, 1).truth
    everything = np.arange(40).reshape(4, 1, 10)
    assert [truth.recall(found) for found in everything] == [1] * 4 != [truth.recall(found, 0) for found in everything]


def swept(recall_at, narrowest=1, widest=4096):
    beams = []
    try_beams(lambda beam: beams.append(beam) or recall_at(beam), 10, narrowest, widest, [0.95, 0.99])
    assert len(beams) == len(set(beams))
    return sorted(beams)


@pytest.mark.parametrize("hardness", [0.5, 4, 30])
def test_the_beams_tried_are_few_and_close_enough_to_interpolate(hardness):
    def recall_at(beam):
        return 1 - (hardness / (beam + hardness)) ** 2

    beams = swept(recall_at)
    assert len(beams) <= 16 and recall_at(beams[-1]) >= 0.995
    assert beams[-1] <= max(10, 1.6 * hardness * (0.005**-0.5 - 1))
    for target in (0.95, 0.99):
        ends = bracket(beams, list(map(recall_at, beams)), target)
        speed = interpolate(list(map(recall_at, ends)), [1 / (beam + 10) for beam in ends], target)
        assert speed == pytest.approx(1 / (hardness * ((1 - target) ** -0.5 - 1) + 10), rel=0.02)


def test_widening_stops_at_a_plateau_and_at_its_limits():
    assert swept(lambda beam: 0.9)[-1] < 100
    assert swept(lambda beam: 1.0, narrowest=10) == [10]
    assert swept(lambda beam: beam / 1000, widest=40)[-1] == 40
    assert bracket([10, 20], [0.8, 0.9], 0.95) == []
