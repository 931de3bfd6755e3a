"""The same calls on real FAISS and on ours must give the same results and the same exception types.

Values are small whole numbers, so float32 sums are exact, scores must be equal bit for bit, and ties are common.
"""

import copy
import pickle
from collections import Counter

import faiss as real
import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from navindex_adapters import faiss as ours

D = 3
ALL = 99  # FAISS changes algorithm at k = 100; no index here grows this large.

whole = st.integers(-2, 2).map(float)
ordinary_row = st.lists(whole, min_size=D, max_size=D)
# The index refuses a norm of 2^63, but its square still fits float32. That of 2^70 does not.
odd_row = st.sampled_from([np.nan, np.inf, -np.inf, 2.0**63, -(2.0**63), 2.0**70]).map(lambda value: [value, 0.0, 0.0])


@st.composite
def matrices(draw):
    rows = draw(st.lists(st.integers(0, 5).flatmap(lambda roll: odd_row if roll == 5 else ordinary_row), max_size=6))
    return np.array(rows, draw(st.sampled_from(["f4", "f8", ">f4"])), order=draw(st.sampled_from("CF"))).reshape(-1, D)


ids = st.integers(-2, 14)
id_lists = st.lists(ids, max_size=6)
selectors = st.recursive(
    st.one_of(
        st.just(("IDSelectorAll",)),
        # FAISS crashes on a range that is empty once it is clipped to the index.
        st.tuples(st.just("IDSelectorRange"), st.integers(-2, 0), st.integers(0, 20)),
        st.tuples(st.just("IDSelectorBatch"), id_lists),
        st.tuples(st.just("IDSelectorBitmap"), st.binary(max_size=2).map(lambda b: np.array(list(b), np.uint8))),
        st.tuples(st.just("IDSelectorNot"), st.tuples(st.just("IDSelectorRange"), ids, ids)),
        st.tuples(st.just("IDSelectorNot"), st.tuples(st.just("IDSelectorArray"), id_lists)),
    ),
    lambda parts: st.tuples(st.sampled_from(["IDSelectorAnd", "IDSelectorOr", "IDSelectorXOr"]), parts, parts),
    max_leaves=3,
)
flats = st.sampled_from([("IndexFlatL2",), ("IndexFlatIP",), ("IndexFlat", 0), ("IndexFlat", 1)])


def make_selector(faiss, recipe):
    name, *arguments = recipe
    return getattr(faiss, name)(
        *(make_selector(faiss, part) if isinstance(part, tuple) else part for part in arguments)
    )


def make_params(faiss, recipe):
    return None if recipe is None else faiss.SearchParameters(sel=make_selector(faiss, recipe))


def make_index(faiss, flat, wrapper, d=D):
    index = getattr(faiss, flat[0])(d, *flat[1:])
    return getattr(faiss, wrapper)(index) if wrapper else index


def assert_same(found, expected):
    if isinstance(expected, tuple):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    elif isinstance(expected, np.ndarray):
        np.testing.assert_array_equal(found, expected, strict=True)
    else:
        assert (type(found), found) == (type(expected), expected)


class SameAsFaiss(RuleBasedStateMachine):
    recall = None

    @initialize(flat=flats, wrapper=st.sampled_from([None, "IndexIDMap", "IndexIDMap2"]), x=matrices())
    def start(self, flat, wrapper, x):
        self.flat = flat
        self.wrapper = wrapper
        self.real = make_index(real, flat, wrapper)
        self.ours = make_index(ours, flat, wrapper)
        self.ours.recall = self.recall
        self.both(lambda faiss, index: self.fill(index, x))

    def fill(self, index, x):
        return index.add_with_ids(x, np.arange(len(x)) * 2) if self.wrapper else index.add(x)

    def both(self, call, compare=assert_same):
        try:
            expected = call(real, self.real)
        except Exception as error:
            with pytest.raises(type(error)):
                call(ours, self.ours)
        else:
            compare(call(ours, self.ours), expected)

    def has_room(self):
        return self.real.ntotal < ALL - 12

    @precondition(has_room)
    @rule(x=matrices(), labels=st.lists(ids, min_size=6, max_size=6))
    def add(self, x, labels):
        self.both(lambda faiss, index: index.add(x))
        self.both(lambda faiss, index: index.add_with_ids(x, np.array(labels[: len(x)])))

    @rule(x=matrices(), k=st.integers(1, 12), recipe=st.none() | selectors)
    def search(self, x, k, recipe):
        scores, labels = self.ours.search(x, k, params=make_params(ours, recipe))
        assert_same(scores, self.real.search(x, k, params=make_params(real, recipe))[0])
        assert (labels.dtype, labels.shape) == (np.int64, scores.shape)
        # Any members of a tie will do, each as often as FAISS has it.
        every_score, every_label = self.real.search(x, ALL + k, params=make_params(real, recipe))
        for query in range(len(x)):
            possible = Counter(zip(every_score[query], every_label[query], strict=True))
            assert Counter(zip(scores[query], labels[query], strict=True)) <= possible

    def has_one_right_order(self):
        return self.recall is None and self.real.metric_type == real.METRIC_L2

    @precondition(has_one_right_order)
    @rule(x=st.lists(ordinary_row, max_size=3).map(lambda rows: np.reshape(rows, (-1, D))), k=st.integers(1, 12))
    def search_with_ties_in_order(self, x, k):
        self.both(lambda faiss, index: index.search(x, k))
        self.both(lambda faiss, index: index.assign(x, k))
        self.both(lambda faiss, index: index.search_and_reconstruct(x, k))

    @rule(
        x=matrices().filter(len),
        thresh=st.integers(-5, 12) | st.sampled_from([2.5, 1 + 1e-9, np.nan, np.inf, -np.inf]),
        recipe=st.none() | selectors,
    )
    def range_search(self, x, thresh, recipe):
        def compare(found, expected):
            # With no hits at all, the dtype of FAISS's labels is an accident.
            assert_same(found, (*expected[:2], expected[2].astype(np.int64)))

        self.both(lambda faiss, index: index.range_search(x, thresh, params=make_params(faiss, recipe)), compare)

    @rule(labels=id_lists, dtype=st.sampled_from(["i8", "i4", "f8"]))
    def remove_listed(self, labels, dtype):
        self.both(lambda faiss, index: index.remove_ids(np.array(labels, dtype)))

    @rule(recipe=selectors)
    def remove_selected(self, recipe):
        self.both(lambda faiss, index: index.remove_ids(make_selector(faiss, recipe)))

    @rule(key=ids, keys=id_lists, count=st.integers(-2, 5))
    def reconstruct(self, key, keys, count):
        self.both(lambda faiss, index: index.reconstruct(key))
        self.both(lambda faiss, index: index.reconstruct_batch(keys))
        if not self.wrapper:  # On an id map FAISS aborts the process.
            self.both(lambda faiss, index: index.reconstruct_n(key, count))

    @precondition(has_room)
    @rule(x=matrices(), flat=st.none() | flats, add_id=st.sampled_from([0, 0, 5]), d=st.sampled_from([D, D, D, 2]))
    def merge(self, x, flat, add_id, d):
        def call(faiss, index):
            other = make_index(faiss, flat or self.flat, self.wrapper, d)
            self.fill(other, x[:, :d])
            return index.merge_from(other, add_id), other.ntotal

        self.both(call)

    @precondition(lambda self: not self.wrapper and self.has_room())
    @rule(x=matrices(), seed=st.integers(0, 9))
    def add_codes_and_permute(self, x, seed):
        self.both(lambda faiss, index: index.sa_encode(x))
        self.both(lambda faiss, index: index.sa_decode(index.sa_encode(x)))
        self.both(lambda faiss, index: index.add_sa_codes(index.sa_encode(x)))
        self.both(lambda faiss, index: index.permute_entries(np.random.default_rng(seed).permutation(index.ntotal)))

    @rule(
        way=st.sampled_from(
            [
                lambda faiss, index: faiss.clone_index(index),
                lambda faiss, index: faiss.deserialize_index(faiss.serialize_index(index)),
                lambda faiss, index: pickle.loads(pickle.dumps(index)),
                lambda faiss, index: copy.copy(index),
            ]
        )
    )
    def go_on_with_a_copy(self, way):
        before = type(self.ours).__name__
        self.real = way(real, self.real)
        self.ours = way(ours, self.ours)
        # FAISS's clone of an unpickled IndexFlat changes class; ours never does.
        assert type(self.ours).__name__ in (type(self.real).__name__, before)
        assert self.ours.recall == self.recall

    @rule(
        call=st.sampled_from(
            [
                lambda faiss, index: index.reset(),
                lambda faiss, index: index.train(np.ones((2, D))),
                lambda faiss, index: index.train(np.ones((2, D + 1))),
                lambda faiss, index: index.add(np.ones(D)),
                lambda faiss, index: index.add(np.ones((1, D + 1))),
                lambda faiss, index: index.add_with_ids(np.ones((2, D)), np.arange(3)),
                lambda faiss, index: index.search(np.ones((1, D)), 0),
                lambda faiss, index: index.remove_ids(np.ones((1, 1))),
                lambda faiss, index: index.check_consistency(),
                lambda faiss, index: index.sa_encode(np.ones((1, D))),
                lambda faiss, index: index.sa_code_size(),
            ]
        )
    )
    def other_call(self, call):
        self.both(call)

    @invariant()
    def holds_the_same(self):
        self.both(lambda faiss, index: (index.d, index.ntotal, index.metric_type, index.is_trained, index.metric_arg))
        self.both(lambda faiss, index: faiss.vector_to_array(index.id_map if self.wrapper else index.codes))
        if self.wrapper:
            self.both(lambda faiss, index: faiss.downcast_index(index.index).reconstruct_n())
        if self.recall is None:
            self.both(lambda faiss, index: faiss.serialize_index(index))


class SameAsFaissOnTheGraph(SameAsFaiss):
    """At this size the graph has no excuse for missing anything."""

    recall = 1.0


@pytest.mark.parametrize(
    ("machine", "examples"),
    [
        (SameAsFaiss, 6),
        (SameAsFaissOnTheGraph, 3),
        pytest.param(SameAsFaiss, 60, marks=pytest.mark.slow),
        pytest.param(SameAsFaissOnTheGraph, 20, marks=pytest.mark.slow),
    ],
)
def test_every_call_gives_what_faiss_gives(machine, examples):
    run_state_machine_as_test(machine, settings=settings(max_examples=examples, stateful_step_count=30))
