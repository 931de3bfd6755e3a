"""The steps that carry the guarantees never pass over a node that they need."""

from fractions import Fraction

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from awkward import Case, on_every_shape
from exact import exact_scores
from navindex.codes.walk import codebook, encode_rows, project
from navindex.codes.walk_query import encode_walk_query
from navindex.graph.edges import Edges, no_near_edges
from navindex.graph.nodes import NodeGraph
from navindex.kernels.compiler.jit import inline, kernel
from navindex.search.beam import next_epoch
from navindex.search.context import PROBED, Prepared, Request, Search, Walker
from navindex.search.finish import answer_within_ratio, finish
from navindex.search.hits import Hits, admit_query, clear_hits, exact_score
from navindex.search.scan import Scan
from navindex.search.scheduling import Schedule
from navindex.search.walk_plan import NO_FILTER, NONE_HIDDEN, new_trace
from navindex.spaces.embedding import L2, row_norms
from navindex.spaces.points import Points
from navindex.storage.table import NEVER, Columns


def search_on_a_path(rows, int8, bits):
    """A search of the graph in which each row has one edge, to the next."""
    nodes = np.arange(len(rows), dtype=np.int32)
    cover = Edges.from_pairs(nodes[:-1], nodes[1:], len(rows))
    graph = NodeGraph(no_near_edges(len(rows)), cover, nodes, np.full_like(nodes, -1))
    book = codebook(int8.centre, int8.unit, bits, None)
    codes = encode_rows(book, rows, nodes, np.zeros(len(rows), np.float32), False, 1)
    columns = Columns(rows, row_norms(rows), np.arange(len(rows)), np.full(len(rows), NEVER), L2)
    return Search(
        graph,
        graph.near,
        graph.entries,
        codes,
        Scan(columns, int8, nodes[:0]),
        Request(1, 1, 0.0, 0.0, 0, 1, -1, NO_FILTER),
        Walker.empty(graph, 0, codes, 256),
        Hits.empty(1),
        Prepared.empty(codes, 1),
        Schedule.of(0, 1, 1, 1),
        new_trace(0),
        NONE_HIDDEN,
    )


@inline
def _next_above(score):
    return np.int64(np.float64(score).view(np.int64) + 1).view(np.float64)


@kernel
def step_from_each_node(search, source, moved):
    """Finish from each node, as if its score were the least float64 above that of the next node."""
    walker = search.walker
    lane = slot = 0
    for query in range(len(source)):
        admit_query(search.tail.columns, source, query, walker.queries, lane)
        walker.counters[PROBED] = 0
        project(search.codes, walker.queries.vectors, lane, 1, True, walker.projector)
        encode_walk_query(search.codes, walker.projector, lane, False, search.prepared.walk_queries, slot)
        for node in range(moved.shape[1]):
            walker.seen[node] = next_epoch(walker) + 1  # Ranked, as the best node of a walk is.
            clear_hits(search.hits)
            score = _next_above(exact_score(search.tail.columns, node + 1, walker.queries, lane))
            moved[query, node] = finish(search, slot, node, score)[0] > node


@on_every_shape
def test_the_finish_takes_an_edge_that_is_better_by_the_least_amount(shape, draws):
    case = Case(shape, *draws)
    source = case.queries
    for bits in 4, 8:
        moved = np.zeros((len(source), len(case.rows) - 1), bool)
        step_from_each_node(search_on_a_path(case.rows, case.codes(), bits), source, moved)
        assert moved.all()


@given(st.floats(1, 100), st.floats(1, 2), st.integers(-130, 55))
def test_a_search_within_a_ratio_expands_a_node_at_the_very_edge_of_its_reach(ratio, size, exponent):
    # The nearest row lies behind the second, which is as far from the query as the proof lets it be.
    rows = (np.array([[1], [1 + 2 / ratio], [0.5]]) * size * 2.0**exponent).astype(np.float32)
    query = np.zeros((1, 1), np.float32)
    while (squares := exact_scores(rows, query)[0])[1] > (1 + 2 / Fraction(ratio)) ** 2 * squares[0]:
        rows[1] = np.nextafter(rows[1], 0)
    search = search_on_a_path(rows, Case("normal", 1, 0, "origin").codes(Points.of(rows)), 8)
    ids = np.empty(1, np.int64)
    answer_within_ratio(search, query, 0, ratio, np.empty(3, np.int32), np.empty(3), np.empty(1, np.float32), ids)
    assert ids[0] == 2
