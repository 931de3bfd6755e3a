import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from indexes import assert_same, filled, search_by
from navindex.kernels.compiler.jit import kernel
from navindex.search.walk import plan
from navindex.search.walk.scheduling import NEXT_TO_ANSWER, NEXT_TO_PREPARE, Schedule, claim, sort_by_starts
from oracle import gaussian


@pytest.fixture(scope="module")
def index(slow_scans):
    index = filled(gaussian(1200, 12), "l2")
    index.build()
    return index


@kernel
def _claim(schedule, piece):
    piece[0], piece[1] = claim(schedule, NEXT_TO_ANSWER, schedule.min_claim, schedule.max_claim)


def _claimed(schedule):
    _claim(schedule, piece := np.empty(2, np.int64))
    return piece


@kernel
def _sort(schedule, starts, nodes):
    sort_by_starts(schedule, starts, nodes)


@given(st.integers(0, 500), st.integers(1, 9), st.integers(1, 20), st.integers(20, 99))
def test_claims_hand_out_each_query_once(count, threads, min_claim, max_claim):
    schedule = Schedule.of(count, threads, min_claim, max_claim)
    pieces = [range(*_claimed(schedule)) for _ in range(count + 2)]
    assert [query for piece in pieces for query in piece] == list(range(count)) and max(map(len, pieces)) <= max_claim


@given(st.integers(1, 300), st.sampled_from([1, 255, 256, 70_000, 2**31 - 1]), st.integers(0, 9))
def test_queries_are_sorted_by_their_best_two_starts(count, nodes, seed):
    random, schedule = np.random.default_rng(seed), Schedule.of(count, 1, 1, 1)
    starts = random.choice(random.integers(0, nodes, 12, np.int32), (count, 4))
    _sort(schedule, starts, nodes)
    assert np.array_equal(schedule.order[0], np.lexsort((starts[:, 1], starts[:, 0])))


@pytest.mark.parametrize("threads", [1, 2, 64])
@pytest.mark.parametrize(("count", "beam"), [(38, 4), (1500, 4), (1500, 200), (3, 1000)])
def test_a_batch_gets_the_answers_of_single_calls(index, count, beam, threads):
    queries = gaussian(count, 12, seed=1)
    singly = zip(*(index.search(query, 5, beam=beam) for query in queries), strict=True)
    assert_same(search_by("walk", index, queries, 5, beam=beam, threads=threads), tuple(map(np.vstack, singly)))


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("bad", [0, 700, 1499])
def test_a_bad_query_anywhere_in_a_batch_is_named(index, bad, threads):
    queries = gaussian(1500, 12, seed=1)
    search_by("walk", index, queries[:50], 5)
    queries[bad, 3] = np.nan
    with pytest.raises(ValueError, match=rf"\b{bad}\b"):
        index.search(queries, 5, threads=threads)


def test_a_thread_that_comes_too_early_waits_and_then_answers(index, monkeypatch):
    queries, made, naps, real = gaussian(500, 12, seed=1), [], [], Schedule.of
    expected = index.search(queries, 5)

    def all_claimed(*arguments):
        made.append(real(*arguments))
        made[0].counters[NEXT_TO_PREPARE] = len(queries)
        return made[0]

    def hand_back(seconds):
        naps.append(seconds)
        made[0].counters[NEXT_TO_PREPARE] = 0

    monkeypatch.setattr(Schedule, "of", all_claimed)
    monkeypatch.setattr(plan.time, "sleep", hand_back)
    assert_same(index.search(queries, 5, threads=1), expected)
    assert len(naps) == 1
