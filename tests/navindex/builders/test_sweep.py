import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from awkward_rows import SHAPES, awkward_rows
from indexes import cases
from navindex.builders import config
from navindex.builders.certify import costs, rounds
from navindex.builders.certify.degree_bound import cover_masks
from navindex.builders.certify.job import Job
from navindex.builders.certify.panel import FLOAT32, UINT8, UINT16, edge_discounts
from navindex.builders.certify.recheck import RecheckQueue
from navindex.builders.certify.rounds import SweepRound, sweep
from navindex.builders.geometry import Geometry
from navindex.builders.tasks.executor import LocalExecutor
from navindex.codes.int8 import encode_int8
from navindex.graph.edges import Edges, no_near_edges
from navindex.kernels.small_tile import HAS_SMALL_TILE
from navindex.spaces.points import Points
from oracle import gaussian, scores


def job_for(rows, alpha):
    points = Points.of(rows)
    return Job(Geometry.of(points, encode_int8(points, 1), alpha), no_near_edges(len(rows)))


def assert_sweep_is_exact(rows, alpha, panel_type, stride, seed, tasks=1):
    job, squares, random = job_for(rows, alpha), scores(rows, rows), np.random.default_rng(seed)
    # Edges to near nodes make many close calls. Some lists are empty, and some take several passes.
    lists = [np.argsort(to_others)[1 : random.integers(1, 25)] for to_others in squares]
    edges, sources = (
        Edges.from_degrees(list(map(len, lists)), np.concatenate(lists)),
        job.geometry.nodes[::stride].copy(),
    )
    plan = SweepRound(edges, sources, panel_type)
    plan = plan._replace(discounts=edge_discounts(job.geometry, edges, sources)) if seed % 3 else plan
    found = sweep(job, plan, np.array_split(job.geometry.nodes, tasks), LocalExecutor(1), lambda pairs: None)
    expected = [
        (source, target)
        for source in sources
        for target in np.flatnonzero(
            ~(job.geometry.cover_factor * squares[lists[source]].min(0, initial=np.inf) < squares[source])
        )
        if target != source
    ]
    assert sorted(zip(found.sources, found.targets, strict=True)) == expected


@pytest.mark.parametrize("panel_type", [UINT8, UINT16, FLOAT32])
@given(awkward_rows(), st.sampled_from([1.0, 1.0002, 1.2, 3.0]), st.sampled_from([1, 9]), st.integers(0, 99))
def test_the_sweep_finds_exactly_the_pairs_that_float64_leaves_uncovered(panel_type, rows, alpha, stride, seed):
    assert_sweep_is_exact(rows, alpha, panel_type, stride, seed)


@pytest.mark.parametrize("limit", ["MAX_CACHED_PANEL_BYTES", "RECHECK_QUEUE_ENTRIES", "RECHECK_QUEUE_SEGMENTS"])
@pytest.mark.parametrize("panel_type", [UINT8, UINT16])
@pytest.mark.parametrize(("d", "stride"), cases([(2, 1), (40, 1), (40, 6)], [(40, 1)]))
def test_it_finds_them_with_a_large_panel_or_a_full_recheck_queue(limit, panel_type, d, stride, monkeypatch):
    monkeypatch.setattr(config, limit, 2)
    assert_sweep_is_exact(gaussian(700, d), 1.0, panel_type, stride, seed=1)


@pytest.mark.skipif(not HAS_SMALL_TILE, reason="another instruction set is in use")
@pytest.mark.parametrize("shape", ["normal", "bytes", "wide column", "two far clouds"])
@pytest.mark.parametrize("saved_cycles", [-np.inf, np.inf])
def test_coarse_targets_find_the_same_pairs_after_one_trial_and_are_not_used_if_they_cost_more(
    shape, saved_cycles, monkeypatch
):
    monkeypatch.setattr(config, "MIN_VALUES_FOR_COARSE_TARGETS", 0)
    monkeypatch.setattr(costs, "_COARSE_SAVED_CYCLES_PER_DIMENSION", saved_cycles)
    panels, real = [], rounds.sweep_targets
    monkeypatch.setattr(rounds, "sweep_targets", lambda *parts: panels.append(parts[-2]) or real(*parts))
    assert_sweep_is_exact(SHAPES[shape](gaussian(380, 70)).astype(np.float32), 1.0, UINT8, 1, seed=1, tasks=3)
    assert [panel.longest_half > 0 for panel in panels] == [False, True] + [saved_cycles > 0] * 3


def test_the_recheck_queue_makes_room_for_a_hub():
    queue = RecheckQueue.empty(1000)
    assert queue.clear_for(1, 900) is queue
    longer = queue.clear_for(256, 3_000_000)
    assert min(map(len, longer[:3])) > longer.counts[2] + 3_000_000 + 256 * 65


@given(awkward_rows(), st.sampled_from([1.0, 1.3]))
def test_the_coverers_of_a_block_are_those_of_float64(rows, alpha):
    job, squares = job_for(rows, alpha), scores(rows, rows)
    targets = job.geometry.nodes[1:65]
    lanes = (cover_masks(job, 0, targets)[:, None] >> np.arange(len(targets), dtype=np.uint64)) & 1
    assert np.array_equal(lanes, job.geometry.cover_factor * squares[:, targets] < squares[0, targets])
