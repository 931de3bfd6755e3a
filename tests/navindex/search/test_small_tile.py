"""AVX2's product of small levels. On other instruction sets, one test runs these and its users' tests with that."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from indexes import filled
from navindex.codes.coarse_queries import coarsen_into_lane, longest_half, multiply_small_tile
from navindex.codes.int8 import STEP, Int8Codes
from navindex.codes.query_codes import pack
from navindex.kernels.compiler.jit import kernel
from navindex.kernels.compiler.target import USABLE, VARIABLE
from navindex.kernels.small_tile import HAS_SMALL_TILE
from navindex.search.scan.candidates import RECHECKS, Block
from navindex.search.scan.plan import scan_scratch
from navindex.search.scores import Queries
from oracle import gaussian, top_k

with_avx2 = pytest.mark.skipif(not HAS_SMALL_TILE, reason="another instruction set is in use")


@kernel
def multiply(codes, rows, vectors, longest, query_codes, small):
    for lane in range(len(vectors)):
        coarsen_into_lane(vectors[lane], longest, query_codes, lane, small)
    pack(small.query_codes, len(vectors))
    multiply_small_tile(codes, rows, 0, small)


def assert_products_are_exact(values, lanes, is_measured):
    """Returns the lanes' steps."""
    d = lanes.shape[1]
    query_codes, small = Queries.empty(d).int8, Block.empty(d, 1).coarse
    codes = Int8Codes.empty(6, np.zeros(d, np.float32), 1.0)
    codes.values[:] = 128
    codes.values[:, :d] = values
    vectors = np.pad(lanes.astype(float), [(0, 0), (0, -d % 64)])
    longest = longest_half(codes.values) if is_measured else np.inf
    multiply(codes, np.arange(6, dtype=np.int32), vectors, longest, query_codes, small)
    levels = small.query_codes.signed[: len(lanes), :d].astype(int)
    assert np.array_equal(small.query_codes.products[:, : len(lanes)], (codes.values[:, :d] - 128.0) @ levels.T)
    assert np.array_equal(levels.any(axis=1), lanes.any(axis=1))
    return small.query_codes.stats[STEP, : len(lanes)]


@with_avx2
@pytest.mark.parametrize("d", [4, 50, 128, 132, 1000])
def test_no_sum_overflows_at_the_extremes(d):
    random = np.random.default_rng(d)
    signs = random.choice([-1, 1], d)
    lanes = [np.full(d, 127), np.full(d, -128), 127 * signs, 2 * signs, -128 * (np.arange(d) < 2), np.zeros(d)]
    lanes += [127 * (np.arange(d) % 4 < 2), *random.integers(-128, 128, (11, d))]
    values = [*np.outer([0, 255], np.ones(d)), 255 * (signs > 0), 255 * (signs < 0), *random.integers(0, 256, (2, d))]
    assert_products_are_exact(values, np.array(lanes), False)


@with_avx2
@pytest.mark.parametrize("d", [50, 128, 1000])
def test_shorter_codes_allow_finer_lanes_even_parallel_to_them(d):
    levels = np.random.default_rng(d).integers(-90, 91, (6, d))
    lanes = np.vstack([levels, -levels])
    fine, coarse = (assert_products_are_exact(levels + 128, lanes, kind) for kind in (True, False))
    assert (fine < 0.8 * coarse).all()


@with_avx2
@pytest.mark.parametrize("metric", ["l2", "ip", "cosine"])
def test_a_scan_that_stays_on_coarse_queries_is_exact(metric):
    rows, queries = gaussian(3000, 200), gaussian(40, 200, seed=1)
    found = filled(rows, metric, threads=1).search(queries, 10, exact=True)[1]
    assert np.array_equal(found, top_k(rows, queries, 10, metric)[1])
    assert scan_scratch.block(200, 10).counters[RECHECKS] > 0


@pytest.mark.slow
@pytest.mark.skipif(HAS_SMALL_TILE or "avx2" not in USABLE, reason="AVX2 is in use, or is not there")
def test_these_and_the_bounds_hold_with_avx2():
    users = [
        "bounds/test_scans.py::test_no_row_beats_its_bound",
        "bounds/test_panel.py::test_coarse_targets_keep_every_bound_and_lead",
        "bounds/test_walk.py::test_the_axes_project_a_query_as_their_matrix_does_and_overstate_no_distance",
        "builders/test_sweep.py::test_coarse_targets_find_the_same_pairs_after_one_trial_and_are_not_used_if_they_cost_more",
    ]
    tests = [__file__, *(f"{Path(__file__).parents[1] / test}" for test in users)]
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *tests]
    done = subprocess.run(command, env=os.environ | {VARIABLE: "avx2"}, capture_output=True, text=True)
    assert done.returncode == 0 and " 1 skipped" in done.stdout, done.stdout
