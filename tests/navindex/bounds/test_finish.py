"""The steps that carry the guarantees never pass over a node that they need."""

import numpy as np
import pytest

from awkward_rows import Case, on_every_shape
from navindex.codes.walk import codebook, encode_rows, project
from navindex.codes.walk_query import encode_walk_query
from navindex.graph.edges import Edges, no_near_edges
from navindex.graph.nodes import NodeGraph
from navindex.kernels.compiler.jit import inline, kernel
from navindex.search.calibration import NO_SCALE
from navindex.search.hits import Hits, clear_hits
from navindex.search.scores import exact_score, load_query
from navindex.search.walk.finish import finish
from navindex.search.walk.scheduling import NOT_SHARED
from navindex.search.walk.state import IS_QUANTISED, NO_GOAL, SCORED, Allowed, Batch, Scratch, WalkState, next_epoch
from navindex.spaces.embedding import L2, row_norms
from navindex.storage.table import NEVER, Columns

pytestmark = pytest.mark.slow  # These compile large kernels of their own.


def search_on_a_path(rows, int8, bits):
    """A search of the graph in which each row has one edge, to the next."""
    nodes = np.arange(len(rows), dtype=np.int32)
    cover = Edges.from_pairs(nodes[:-1], nodes[1:], len(rows))
    graph = NodeGraph(no_near_edges(len(rows)), cover, nodes, np.full_like(nodes, -1))
    book = codebook(int8.centre, int8.unit, bits, None)
    codes = encode_rows(book, rows, nodes, np.zeros(len(rows), np.float32), False, 1)
    columns = Columns(rows, row_norms(rows), np.arange(len(rows)), np.full(len(rows), NEVER), L2)
    return WalkState(
        graph=graph,
        edges=graph.near,
        entries=graph.entries,
        bloom_filter=np.empty(0, np.uint8),
        lifted_norm=0.0,
        codes=codes,
        columns=columns,
        int8=int8,
        spacing=np.empty(0, np.float32),
        allowed=Allowed(nodes[:0]),
        k=1,
        beam=1,
        slack=0.0,
        max_beam=1,
        scale=NO_SCALE,
        first_pool_size=8,
        efforts=np.empty((0, 4)),
        goal=NO_GOAL,
        scratch=Scratch.empty(graph, 0, codes, 256),
        hits=Hits.empty(1),
    )


@inline
def _next_above(score):
    return np.int64(np.float64(score).view(np.int64) + 1).view(np.float64)


@kernel
def step_from_each_node(state, batch, source, moved):
    """Finish from each node, as if its score were the least float64 above that of the next node."""
    scratch = state.scratch
    lane = slot = 0
    for query in range(len(source)):
        load_query(state.columns, source, query, scratch.queries, lane)
        scratch.counters[IS_QUANTISED] = 0
        project(state.codes, scratch.queries.vectors, lane, 1, True, scratch.projector)
        encode_walk_query(state.codes, scratch.projector, lane, False, batch.encoded, slot)
        for node in range(moved.shape[1]):
            scratch.seen[node] = next_epoch(scratch) + 1  # Scored, as the best node of a walk is.
            clear_hits(state.hits)
            scratch.counters[SCORED] = 0
            score = _next_above(exact_score(state.columns, node + 1, scratch.queries, lane))
            moved[query, node] = finish(state, batch, slot, node, score)[0] > node


@on_every_shape
def test_the_finish_takes_an_edge_that_is_better_by_the_least_amount(shape, draws):
    case = Case(shape, *draws)
    source = case.queries
    for bits in 4, 8:
        moved = np.zeros((len(source), len(case.rows) - 1), bool)
        state = search_on_a_path(case.rows, case.codes(), bits)
        step_from_each_node(state, Batch.empty(state.codes, 1, NOT_SHARED), source, moved)
        assert moved.all()
