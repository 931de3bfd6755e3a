"""With no kernels at hand NumPy answers, exactly as they would."""

import os
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from indexes import cases
from navindex import NavigableIndex
from navindex.kernels.compiler import jit, supply
from navindex.search.scan import numpy_plan
from oracle import gaussian


@contextmanager
def no_kernels():
    """Any kernel that has no stand-in fails."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jit._StandIns, "have_ended", False)
        patch.setattr(supply, "are_compiled", lambda orders: False)
        patch.setattr(supply, "compile_in_background", lambda orders: True)
        patch.setattr(supply, "code_for", lambda function, *_: pytest.fail(f"{function.__name__} was needed"))
        patch.setattr(numpy_plan, "VALUES_PER_BATCH", 2000)
        for kernel in jit.KERNELS:
            patch.setattr(kernel, "entry", kernel._first_call)
            patch.setattr(kernel, "loaded", {})
        yield


SHAPES = {
    "normal": lambda x: x,
    "ties": np.rint,
    "copies": lambda x: x[np.arange(len(x)) % 3],
    "offset": lambda x: x * 1e-3 + 1e4,
    "tiny": lambda x: x * 1e-30,
    "huge": lambda x: x * 1e16,
    "every scale": lambda x: x * 10.0 ** (np.arange(x.size).reshape(x.shape) % 31 - 15),
    "zero rows": lambda x: x * (np.arange(len(x)) % 4 > 0)[:, None],
}


def all_answers(rows, queries, metric, k):
    index = NavigableIndex(rows.shape[1], metric)
    index.add(rows[:100])
    index.add(rows[100:], 2**40 * np.arange(1, len(rows) - 99))
    removed = index.remove([0, 5, 2**40, 777])
    index.upsert(rows[:2], [7, 5])
    found = index.search(queries, k)
    radius = float(np.median(found[0][:, min(k, 100) - 1]))
    parts = [index.search(queries[0], k, exact=True), index.search(queries, k, allow=index.ids[::3])]
    parts += [index.range_search(queries, radius), (index.reconstruct(index.ids), np.array([removed, 0 in index]))]
    return index, [array for part in (found, *parts) for array in part]


@pytest.mark.parametrize("metric", cases(["l2", "ip", "cosine"], ["cosine"]))
@given(
    st.sampled_from(list(SHAPES)),
    st.sampled_from([1, 3, 16, 45, 130]),
    st.sampled_from([1, 10, 400]),
    st.integers(0, 9),
)
def test_numpy_gives_the_kernels_answers_to_the_bit(metric, shape, d, k, seed):
    vectors = SHAPES[shape](gaussian(312, d, seed=seed)).astype(np.float32)
    rows, queries = vectors[:300], vectors[295:]
    expected = all_answers(rows, queries, metric, k)[1]
    with no_kernels():
        index, answers = all_answers(rows, queries, metric, k)
    assert [part.tobytes() for part in answers] == [part.tobytes() for part in expected]
    # The kernels take over the table that NumPy made, and its plans.
    assert np.array_equal(index.search(queries, k)[1], expected[1]) and all(each in index for each in index.ids)


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e30])
def test_numpy_refuses_what_the_kernels_refuse(value):
    rows = gaussian(9, 4).astype(np.float32)
    rows[6, 1] = value
    with no_kernels():
        index = NavigableIndex(4, "cosine")
        index.add(rows[:5])
        for call in (lambda: index.add(rows), lambda: index.search(rows, 1)):
            with pytest.raises(ValueError, match="row 6 of"):
                call()
        assert index.ids.tolist() == [0, 1, 2, 3, 4]


SERVICE = """
import os, sys, threading, time, numpy as np
from navindex_adapters import faiss
from navindex.kernels.compiler import jit
rows = np.random.default_rng(0).standard_normal((10_000, 32), np.float32)
index = faiss.IndexFlatL2(32)
index.add(rows)
first = index.search(rows[:10], 10)
print(os.listdir(sys.argv[1]), any(kernel.loaded for kernel in jit.KERNELS))
jit._StandIns.seconds = jit.MAX_STAND_IN_SECONDS
deadline = time.monotonic() + 300
while not any(kernel.loaded for kernel in jit.KERNELS) and time.monotonic() < deadline:
    time.sleep(0.2)
    assert np.array_equal(index.search(rows[:10], 10), first)
print(jit.scans_are_compiled(), jit.supply.seconds_compiling() < 1, threading.active_count(), "numba" in sys.modules)
"""


@pytest.mark.slow
def test_a_short_program_compiles_nothing_and_a_long_one_gets_kernels_without_waiting(tmp_path):
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "OMP_NUM_THREADS": "1"}
    done = subprocess.run([sys.executable, "-c", SERVICE, tmp_path], env=variables, capture_output=True, text=True)
    assert done.stdout.splitlines() == ["[] False", "True True 1 False"], done.stderr
