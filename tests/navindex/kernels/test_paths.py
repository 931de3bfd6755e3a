import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import navindex
from navindex.kernels.compiler.target import INSTRUCTIONS, SETS, USABLE, VARIABLE
from oracle import gaussian, recall, top_k, vector_violations

BUILD_AND_SEARCH = """
import sys, numpy, navindex
rows, queries = numpy.load(sys.argv[1] + "/rows.npy"), numpy.load(sys.argv[1] + "/queries.npy")
index = navindex.NavigableIndex(rows.shape[1])
index.add(rows)
found = [index.search(queries, 10, exact=exact)[1] for exact in (False, True)]
numpy.savez(sys.argv[1] + "/found.npz", *found, index.search(rows, 1, beam=1)[1])
index.save(sys.argv[1] + "/index")
assert "numba" not in sys.modules, "the workers failed to compile"
"""
# .ci/check-arm gives a Python that runs under qemu. There each path is not forced, but found on its oldest processor.
ARM_PYTHON = os.environ.get("NAVINDEX_TEST_ARM_PYTHON")
EMULATED = {"dotprod": "neoverse-n1", "neon": "cortex-a53"} if ARM_PYTHON else {}
PATHS = [*SETS, *EMULATED]


def run_on(path, *arguments):
    if path not in [*USABLE, *EMULATED]:
        pytest.skip(f"this processor lacks {path}")
    python = ARM_PYTHON if path in EMULATED else sys.executable
    variables = {VARIABLE: "", "QEMU_CPU": EMULATED[path]} if path in EMULATED else {VARIABLE: path}
    done = subprocess.run([python, *arguments], env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.mark.parametrize("path", [pytest.param(p, marks=[] if p == INSTRUCTIONS else pytest.mark.slow) for p in PATHS])
def test_each_path_gives_numpys_integers_even_at_the_extremes(path):
    assert run_on(path, Path(__file__).with_name("kernel_probe.py")) == path


@pytest.mark.slow
@pytest.mark.parametrize("path", [name for name in PATHS if name != INSTRUCTIONS])
def test_each_path_builds_a_navigable_index_that_this_processor_can_search(path, tmp_path):
    mixing = gaussian(24, 150, seed=2)
    rows, queries = gaussian(2500, 24) @ mixing, gaussian(100, 24, seed=1) @ mixing
    np.save(tmp_path / "rows.npy", rows)
    np.save(tmp_path / "queries.npy", queries)
    run_on(path, "-c", BUILD_AND_SEARCH, tmp_path)
    walked, exact, themselves = np.load(tmp_path / "found.npz").values()
    assert recall(rows, queries, walked) >= 0.98
    assert np.array_equal(exact, top_k(rows, queries, 10)[1])
    assert np.array_equal(themselves[:, 0], np.arange(len(rows)))
    index = navindex.load(tmp_path / "index")
    assert vector_violations(rows, index.graph) == 0
    assert recall(rows, queries, index.search(queries, 10)[1]) >= 0.98
