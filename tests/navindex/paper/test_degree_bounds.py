"""The randomised methods' bounds, on instances that are large enough for a poor cover to break them."""

import functools
import math

import numpy as np
import pytest

import navindex
from indexes import cases
from navindex.paper.fast_set_cover import choose_constants, cover_source
from navindex.paper.problem import Problem
from navindex.paper.set_cover.membership import new_instances
from navindex.paper.set_cover.oracle import build_oracle
from navindex.paper.set_cover.redundancy import finished_edges
from navindex.spaces.space import Space

N = 3000


def planted(hubs):
    """A metric in which node 0 needs exactly one edge to each of the last `hubs` nodes.

    Each hub covers an equal share of the targets. A target covers itself, one other target and its hub, and is nearer
    to node 0 than the hubs are. All distances lie between 1 and 2, so the triangle inequality holds.
    """
    distances = np.full((N, N), 2.0)
    targets = np.arange(1, N - hubs)
    hub_of = N - 1 - targets % hubs
    distances[0, targets] = distances[targets, 0] = 1.5
    distances[hub_of, targets] = distances[targets, hub_of] = 1
    distances[targets[1::2], targets[1::2] - 1] = distances[targets[1::2] - 1, targets[1::2]] = 1
    np.fill_diagonal(distances, 0)
    return distances


@functools.cache
def planted_instance(hubs):
    return new_instances(build_oracle(Problem(Space(planted(hubs), 1), 1.0)), 1)[0][0]


def cover_of_node_0(hubs, sizes, seed):
    queries = cover_source(planted_instance(hubs), 0, sizes, np.uint64(seed))
    return finished_edges(planted_instance(hubs), drop_redundant=False), queries


def is_cover(distances, edges):
    return (distances[edges].min(axis=0) < distances[0])[1:].all()


@pytest.mark.parametrize(
    ("constants", "epsilon", "hubs"),
    [("paper", None, 3), ("practical", None, 7), ("practical", 0.5, 7), ("paper", 1.0, 7)],
)
def test_fast_set_cover_keeps_its_bound_where_a_poor_cover_would_not(constants, epsilon, hubs):
    distances = planted(hubs)
    bound = 1 + (16 if epsilon is None else 1 + epsilon) * math.log(N) * hubs
    poor = np.arange(1, N - hubs, 2)  # What nearest-first pruning chooses. No edge of it is redundant.
    assert is_cover(distances, poor) and not is_cover(distances, poor[1:]) and len(poor) > bound
    for seed in range(2):
        edges, _ = cover_of_node_0(hubs, choose_constants(N, constants == "paper", epsilon), seed)
        assert is_cover(distances, edges) and hubs <= len(edges) <= bound


@pytest.mark.parametrize(("constants", "epsilon"), [("paper", None), ("practical", None), ("practical", 0.5)])
def test_fast_set_cover_finds_the_hub_from_a_sample(constants, epsilon):
    sizes = choose_constants(N, constants == "paper", epsilon)
    sample = math.ceil(sizes.hits * (2 if epsilon is None else 1))
    edges, queries = cover_of_node_0(1, sizes, 0)
    # Every set was asked about the sample. Only the hub was asked again, and about a second sample and all targets.
    assert edges.tolist() == [N - 1] and sample < N - 1
    assert queries == N * sample + sample + sizes.second_sample + N - 1


def test_later_levels_look_at_a_range_of_the_sets_when_no_set_is_heavy():
    sizes = choose_constants(N, False, None)
    edges, queries = cover_of_node_0(200, sizes, 0)
    assert sorted(edges) == list(range(N - 200, N))
    assert queries < cover_of_node_0(200, sizes._replace(set_factor=100.0), 0)[1]


@pytest.mark.parametrize(
    ("constants", "n"), cases([("paper", 300), ("practical", 300), ("practical", 200)], [("practical", 200)])
)
def test_bicriteria_is_within_ln_n_of_the_optimum_at_twice_alpha(constants, n):
    rows = np.arange(n)[:, None]
    # On a line, an edge of length u covers the lengths from u·2.2/3.2 to u·2.2/1.2, so each side is covered greedily.
    reached = [0]
    while reached[-1] < n:
        edge = math.ceil((reached[-1] + 1) * 3.2 / 2.2 - 1e-9) - 1
        reached.append(math.ceil(edge * 2.2 / 1.2 - 1e-9) - 1)
    least = np.searchsorted(reached, np.arange(n)) + np.searchsorted(reached, np.arange(n)[::-1])
    assert least[[0, 100]].tolist() == navindex.degree_lower_bound(rows, [0, 100], alpha=2.2).tolist()
    found = navindex.build_graph(
        rows, method="bicriteria", constants=constants, epsilon=0.1, drop_redundant=False
    ).degrees
    assert (math.log(n) * least < n / 3).all()
    assert (found <= math.log(n) * least).all()
