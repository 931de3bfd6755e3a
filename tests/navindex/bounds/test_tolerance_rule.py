"""The finish meets every row within the tolerance, on the graphs and queries that leave its rule the least room."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from indexes import built, search_by
from navindex.graph.edges import Edges, split_edges
from navindex.graph.nodes import NodeGraph
from navindex.search import radius
from oracle import gaussian

START, MIDDLE, TARGET = range(3)


def exact_square(first, second):
    return sum((Fraction(float(a)) - Fraction(float(b))) ** 2 for a, b in zip(first, second, strict=True))


def worst_case(seed, d, gain, scale, offset):
    """Rows and a query, for which the only way from the start to the target is through the middle row.

    The middle row is nearer to the target than the start is, but only by the share `gain`. The query lies beside the
    target, straight across the bisector of the other two, so that the middle row looks as bad as it can.
    """
    along, across = np.linalg.qr(gaussian(d, 2, seed).astype(np.float64))[0].T
    rows = np.array([2 * along + across, (2 * along - across) * (1 - gain), 0 * along])
    rows = ((rows + offset) * scale).astype(np.float32)
    direction = rows[START].astype(np.float64) - rows[MIDDLE]
    query = (rows[TARGET] + 0.5 * scale * direction / np.linalg.norm(direction)).astype(np.float32)
    return rows, query


def on_the_path(rows, tolerance, precision):
    """An index whose graph is the path start - middle - target, and whose searches begin at the start."""
    index = built(rows, tolerance=tolerance, precision=precision)
    snapshot = index._manager.snapshot
    near, cover = split_edges(Edges.from_degrees([1, 2, 2], np.array([MIDDLE, START, TARGET, MIDDLE, START])))
    nodes = np.arange(3, dtype=np.int32)
    graph = NodeGraph(near, cover, nodes, np.full(3, -1, np.int32), nodes[:1])
    assert snapshot.built.tuning.codes.bits == 32  # So that nothing else is in the order of the nodes.
    index._manager.snapshot = snapshot.replace(built=replace(snapshot.built, graph=graph))
    assert index.verify().ok
    return index


def first_hit(rows, query, tolerance, precision=32):
    return search_by("walk", on_the_path(rows, tolerance, precision), query[None], 1, 0, beam=1)[1][0, 0]


def least_tolerance(query, row):
    """The least float that is not under their exact distance."""
    square = exact_square(query, row)
    distance = np.sqrt(float(square))
    while Fraction(distance) ** 2 < square:
        distance = np.nextafter(distance, np.inf)
    return distance


CASES = {
    "seed": st.integers(0, 1000),
    "d": st.sampled_from([2, 3, 17, 100]),
    "gain": st.sampled_from([3e-5, 1e-4, 1e-3]),
    "scale": st.sampled_from([1e-20, 1e-3, 1.0, 77.0, 1e15]),
    "offset": st.sampled_from([0.0, 3.0]),
}


@given(**CASES)
def test_a_row_at_exactly_the_tolerance_is_found(seed, d, gain, scale, offset):
    rows, query = worst_case(seed, d, gain, scale, offset)
    assume(exact_square(rows[MIDDLE], rows[TARGET]) * Fraction(1 + 1e-5) < exact_square(rows[START], rows[TARGET]))
    assert first_hit(rows, query, least_tolerance(query, rows[TARGET])) == TARGET


@pytest.mark.parametrize("d", [2, 100])
def test_a_rule_that_is_a_thousandth_too_tight_loses_that_row(d):
    rows, query = worst_case(0, d, 3e-5, 1.0, 0.0)
    tolerance = least_tolerance(query, rows[TARGET])
    assert first_hit(rows, query, tolerance) == TARGET
    assert first_hit(rows, query, 0.999 * tolerance) == first_hit(rows, query, 0) == START


@pytest.mark.filterwarnings("ignore:rounding to precision")
@pytest.mark.parametrize("precision", [16, 8])
def test_the_rule_holds_for_rounded_rows_whose_distance_is_bounded_by_codes(precision):
    for seed in range(5):
        rows, query = worst_case(seed, 17, 0.02, 1.0, 0.0)
        stored = built(rows, precision=precision).reconstruct(range(3))
        assert first_hit(rows, query, least_tolerance(query, stored[TARGET]), precision) == TARGET


@pytest.mark.parametrize("d", [2, 100])
def test_a_range_search_follows_the_same_rule(d, monkeypatch):
    monkeypatch.setattr(radius, "RADIUS_BEAM", 1)
    monkeypatch.setattr(radius, "RADIUS_FIRST_K", 1)
    rows, query = worst_case(0, d, 3e-5, 1.0, 0.0)
    limit = np.nextafter(np.float32(exact_square(query, rows[TARGET])), np.float32(np.inf))
    index = on_the_path(rows, 0, 32)
    assert index.range_search(query, limit, exact=True)[2].tolist() == [TARGET]
    assert min(index._manager.snapshot.searcher.radius_credit.values()) > 0  # The graph answered.
