"""The scan's first pass with AVX2. On other instruction sets, one test runs these and the bounds again with that."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from indexes import filled
from navindex.codes.int8 import Int8Codes
from navindex.codes.probes import pack
from navindex.codes.small_probes import HAS_SMALL_TILE, multiply_small_tile, shrink_probe
from navindex.kernels.compiler.jit import kernel
from navindex.kernels.compiler.target import USABLE, VARIABLE
from navindex.search.block_scan import RECHECKS, Block
from navindex.search.hits import Queries
from navindex.search.scan_plan import scan_scratch
from oracle import gaussian, top_k

with_avx2 = pytest.mark.skipif(not HAS_SMALL_TILE, reason="another instruction set is in use")


@kernel
def multiply(codes, rows, probes, count, small):
    for lane in range(count):
        shrink_probe(probes, lane, small)
    pack(small.probes, count)
    multiply_small_tile(codes, rows, 0, small)


@with_avx2
@pytest.mark.parametrize("d", [4, 50, 128, 132, 1000])
def test_no_sum_overflows_at_the_extremes(d):
    random = np.random.default_rng(d)
    probes, small = Queries.empty(d).probes, Block.empty(d, 1).small
    signs = random.choice([-1, 1], d)
    lanes = [np.full(d, 127), np.full(d, -128), 127 * signs, 2 * signs, -128 * (np.arange(d) < 2), np.zeros(d)]
    lanes += [127 * (np.arange(d) % 4 < 2), *random.integers(-128, 128, (11, d))]
    probes.signed[:18, :d] = lanes
    codes = Int8Codes.empty(6, np.zeros(d, np.float32), 1.0)
    codes.values[:, :d] = [
        *np.outer([0, 255], np.ones(d)),
        255 * (signs > 0),
        255 * (signs < 0),
        *random.integers(0, 256, (2, d)),
    ]
    multiply(codes, np.arange(6, dtype=np.int32), probes, 18, small)
    levels = small.probes.signed[:18, :d].astype(int)
    assert np.array_equal(small.probes.products[:, :18], (codes.values[:, :d] - 128.0) @ levels.T)
    assert np.abs(levels[:5]).max(axis=1).min() > 0


@with_avx2
@pytest.mark.parametrize("metric", ["l2", "ip", "cosine"])
def test_a_scan_that_stays_on_small_lanes_is_exact(metric):
    rows, queries = gaussian(3000, 200), gaussian(40, 200, seed=1)
    found = filled(rows, metric, threads=1).search(queries, 10, exact=True)[1]
    assert np.array_equal(found, top_k(rows, queries, 10, metric)[1])
    assert scan_scratch.block(200, 10).counters[RECHECKS] > 0


@pytest.mark.skipif(HAS_SMALL_TILE or "avx2" not in USABLE, reason="AVX2 is in use, or is not there")
def test_these_and_the_bounds_hold_with_avx2():
    bounds = f"{Path(__file__).parents[1] / 'bounds' / 'test_scans.py'}::test_no_row_beats_its_bound"
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", __file__, bounds]
    done = subprocess.run(command, env=os.environ | {VARIABLE: "avx2"}, capture_output=True, text=True)
    assert done.returncode == 0 and " 1 skipped" in done.stdout, done.stdout
