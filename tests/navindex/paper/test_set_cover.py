import itertools
import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from navindex.paper.set_cover.greedy import drop_redundant, greedy_cover
from navindex.paper.set_cover.integer_program import smallest_cover
from navindex.proof.relaxation import relax


@st.composite
def instances(draw, max_sets=9):
    """Boolean (elements, sets) matrices in which every element is in some set."""
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    covers = random.random((draw(st.integers(1, 150)), draw(st.integers(1, max_sets)))) < draw(st.floats(0.05, 0.8))
    covers[np.arange(len(covers)), random.integers(covers.shape[1], size=len(covers))] = True
    return covers


def bitsets(covers):
    padded = np.pad(covers.T, ((0, 0), (0, -len(covers) % 64)))
    return np.ascontiguousarray(np.packbits(padded, axis=1, bitorder="little")).view(np.uint64)


@given(instances(30), st.booleans())
def test_greedy_takes_the_sets_that_the_textbook_loop_takes(covers, weighted):
    weights = 2.0 ** -(np.arange(len(covers)) % 5) if weighted else np.ones(len(covers))
    left, expected = weights.copy(), []
    while left.any():
        expected.append(int((left @ covers).argmax()))
        left[covers[:, expected[-1]]] = 0
    assert greedy_cover(bitsets(covers), weights).tolist() == expected


@given(instances(30))
def test_dropping_leaves_a_cover_in_which_every_set_is_needed(covers):
    kept = covers[:, drop_redundant(bitsets(covers), np.arange(covers.shape[1], dtype=np.int32))]
    assert kept.any(axis=1).all()
    assert kept[kept.sum(axis=1) == 1].any(axis=0).all()


@given(instances())
def test_the_integer_program_matches_trying_every_subset(covers):
    sets = range(covers.shape[1])
    subsets = itertools.chain.from_iterable(itertools.combinations(sets, size + 1) for size in sets)
    smallest = next(subset for subset in subsets if covers[:, subset].any(axis=1).all())
    found = smallest_cover(covers, math.inf)
    assert covers[:, found].any(axis=1).all()
    assert len(found) == len(smallest)


@given(instances(200))
def test_pricing_sets_in_reaches_the_whole_relaxation(covers):
    whole = linprog(np.ones(covers.shape[1]), A_ub=-1.0 * covers, b_ub=-np.ones(len(covers))).fun
    assert whole * (1 - 1e-5) <= relax(covers, np.unique(covers.argmax(axis=1))).bound <= whole * (1 + 1e-7)
