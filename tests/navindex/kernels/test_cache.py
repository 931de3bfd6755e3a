"""Kernels that separate processes put in one cache must not get in each other's way."""

import os
import subprocess
import sys

import pytest

# One subroutine, reached through two tuples that differ only in the type of an array.
KERNELS = """
from typing import NamedTuple
import numpy as np
from navindex.kernels.compiler.jit import kernel, subroutine
from navindex.kernels.vector import F64x8, load, peek, total

class Holder(NamedTuple):
    values: np.ndarray
    place: int

@subroutine
def read(holder):
    value = np.float64(holder.values[holder.place])
    if holder.place < 0:  # Never. A short function would be merged into its caller, and need no symbol.
        value = LONG_SUM
    return value

@kernel
def call(holder):
    return read(holder)

@kernel
def add_eight(values, first):
    return total(load(F64x8, values, first))

@kernel
def one(values, place):
    return peek(values, place)
""".replace("LONG_SUM", " + ".join(f"np.sin(value + {term})" for term in range(60)))
CALLS = """
import sys, numpy as np
from kernels_on_trial import Holder, call
print([call(Holder(np.arange(1, 9).astype(kind), 1)) for kind in sys.argv[1:]])
"""
OUT_OF_BOUNDS = """
import numpy as np
from kernels_on_trial import Holder, add_eight, call, one
values = np.ones(32)[8:24]
for work in (lambda: add_eight(values, 8), lambda: add_eight(values, 9), lambda: add_eight(values, -1),
             lambda: one(values, 16), lambda: call(Holder(values, 16))):
    try:
        print(work(), end=" ")
    except IndexError:
        print("refused", end=" ")
"""


@pytest.fixture
def run(tmp_path):
    (tmp_path / "kernels_on_trial.py").write_text(KERNELS)

    def run(program, *arguments, boundscheck="0"):
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_BOUNDSCHECK": boundscheck}
        command = [sys.executable, "-c", program, *arguments]
        done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip(), "compiling" in done.stderr

    return run


def test_kernels_from_two_processes_keep_their_own_callees_in_either_order(run):
    assert [run(CALLS, "float32"), run(CALLS, "float64")] == [("[2.0]", True)] * 2
    assert run(CALLS, "float32", "float64") == run(CALLS, "float64", "float32") == ("[2.0, 2.0]", False)


def test_bounds_checks_reach_the_vector_loads_and_do_not_share_a_cache_entry_with_unchecked_code(run):
    assert run(OUT_OF_BOUNDS) == ("8.0 8.0 8.0 1.0 1.0", True)
    assert run(OUT_OF_BOUNDS, boundscheck="1") == ("8.0 refused refused refused refused", True)
    assert run(OUT_OF_BOUNDS) == ("8.0 8.0 8.0 1.0 1.0", False)
