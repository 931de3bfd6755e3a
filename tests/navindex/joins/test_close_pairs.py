import signal
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

import navindex
from navindex.joins import pairs
from oracle import clusters, gaussian, scores


def listed(first, second):
    return list(zip(first.tolist(), second.tolist(), strict=True))


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
@pytest.mark.parametrize(("d", "share"), [(3, 0.001), (60, 0.002), (20, 0.2), (8, 0.95)])
def test_the_pairs_are_those_of_a_float64_scan(metric, d, share):
    rows = clusters(1100, 6, d)
    table = scores(rows, rows, metric)
    ordered = np.sort(table[np.triu_indices(len(rows), 1)])
    near = ordered[int(share * len(ordered)) :][:300]
    limit = near[np.diff(near).argmax() :][:2].mean()  # In a gap, so that rounding decides nothing.
    i, j, D = navindex.close_pairs(rows, limit if metric == "l2" else -limit, metric)
    np.testing.assert_array_equal((i, j), np.nonzero(np.triu(table < limit, 1)))
    np.testing.assert_allclose(D if metric == "l2" else -D, table[i, j], rtol=1e-6, atol=1e-6)
    assert (i.dtype, j.dtype, D.dtype) == (np.int64, np.int64, np.float32)


@given(
    n=st.integers(0, 200),
    metric=st.sampled_from(["l2", "cosine", "ip"]),
    radius=st.sampled_from([-np.inf, -1, 0, 0.5, 1, 2, 5, 1e300]),
    seed=st.integers(0, 99),
)
def test_ties_copies_and_zero_rows_are_treated_as_range_search_treats_them(n, metric, radius, seed):
    rows = np.rint(gaussian(n, 4, seed))
    index = navindex.NavigableIndex(4, metric)
    index.add(rows)
    starts, values, ids = index.range_search(rows, radius, exact=True)
    owners = np.repeat(np.arange(n), np.diff(starts).astype(int))
    expected = sorted(zip(listed(owners, ids), values.tolist(), strict=True))
    i, j, D = navindex.close_pairs(rows, radius, metric)
    assert list(zip(listed(i, j), D.tolist(), strict=True)) == [hit for hit in expected if hit[0][0] < hit[0][1]]


@pytest.mark.parametrize("radius", [0.002, 0.02, 9])
def test_groups_are_the_connected_components(radius):
    rows = gaussian(900, 2)
    component = connected_components(scores(rows, rows) < radius)[1]
    first_rows = np.unique(component, return_index=True)[1]
    np.testing.assert_array_equal(pairs.close_groups(rows, radius, "l2", None, progress=None), first_rows[component])


def test_too_many_pairs_are_refused_before_the_search_with_their_size(monkeypatch):
    monkeypatch.setattr(pairs, "scan_half", None)
    with pytest.raises(MemoryError, match=r"about 2e\+12 pairs .* 59,604\.6 GiB"):
        navindex.close_pairs(gaussian(2_000_000, 1), np.inf)


def test_pairs_that_the_sample_missed_are_refused_as_they_come(monkeypatch):
    monkeypatch.setattr(pairs, "memory_limit", lambda: 32 * 100)
    monkeypatch.setattr(pairs.config, "ESTIMATE_QUERIES", 1)
    rows = gaussian(3000, 4)
    rows[:20] = 9
    with pytest.raises(MemoryError, match="over 190 pairs"):
        navindex.close_pairs(rows, 1e-9)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it sends a POSIX signal")
def test_ctrl_c_stops_the_command(tmp_path):
    np.save(tmp_path / "rows.npy", gaussian(1_000_000, 16))
    program = """
import signal
from navindex import cli
from navindex.runtime import progress
signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell has its background jobs ignore it.
progress._is_watched = lambda: True
exit(cli.main())
"""
    command = [sys.executable, "-c", program, "pairs", tmp_path / "rows.npy", "--radius", "0.1"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        seen = b""
        while b"comparing pairs" not in seen and (more := process.stderr.read1()):
            seen += more
        process.send_signal(signal.SIGINT)
        out, err = process.communicate(timeout=60)
    assert (process.returncode, out) == (130, b"") and b"interrupted" in err, seen + err
