import numpy as np
import pytest

from indexes import filled
from navindex.codes.int8 import encode_int8
from navindex.graph.edges import no_near_edges
from navindex.spaces.points import Points
from navindex.tuning.held_out import restore_edges
from oracle import gaussian, recall


def test_an_edge_is_restored_if_only_the_held_out_node_stood_in_front_of_its_end():
    # Node 1 is held out. Behind it lie 2, and 3, which 4 stands in front of as well.
    rows = np.array([[0, 0], [10, 0], [20, 0], [12, 14], [2, 9]], np.float32)
    edges = no_near_edges(5)
    edges[0, :2] = 4, 1
    edges[1, :3] = 0, 2, 3
    before = edges.copy()
    out = restore_edges(edges, encode_int8(Points.of(rows), 1), np.arange(5, dtype=np.int32), np.array([[1, -1]]))
    assert out[0, :4].tolist() == [4, 1, 2, 0] and np.array_equal(out[1:], before[1:])
    assert np.array_equal(edges, before)


@pytest.mark.slow
def test_the_calibrated_beam_is_near_the_least_that_new_queries_need():
    mixing = gaussian(20, 40, seed=2)
    rows, queries = gaussian(12_000, 20) @ mixing, gaussian(1000, 20, seed=1) @ mixing
    index = filled(rows, certify=False)
    beam = index.beam_for(10, 0.95)
    enough, less = (recall(rows, queries, index.search(queries, 10, beam=b)[1]) for b in (beam, int(0.7 * beam)))
    assert less < 0.95 <= enough
