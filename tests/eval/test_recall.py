import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import oracle
from navindex_eval.beams import bracket, interpolate, try_beams
from navindex_eval.datasets.dataset import Source, prepare
from navindex_eval.recall import Truth, exact_neighbors


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
def test_true_neighbours_equal_a_naive_scan_across_blocks(metric):
    rows = oracle.gaussian(9000, 6) * np.linspace(1, 3, 9000)[:, None]
    queries = oracle.gaussian(600, 6, 1)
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
