"""What a kernel accepts from Python."""

import pickle
import re
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from navindex.cli.compile import all_kernels
from navindex.kernels.compiler import jit
from navindex.kernels.compiler.jit import kernel
from navindex.kernels.compiler.pinned import copy_layout, pin


class Inner(NamedTuple):
    flag: bool
    table: np.ndarray


class Outer(NamedTuple):
    inner: Inner
    weight: float
    out: np.ndarray


@kernel
def weigh(outer, row: int):
    outer.out[0] = outer.inner.table[row, -1] * (outer.weight if outer.inner.flag else 1.0)
    return outer.inner.table.shape[1]


@kernel
def lay_out(outer, words):
    return copy_layout(outer, words)


@kernel
def last(outer):
    outer.out[0] = outer.inner.table[1, -1] * (outer.weight if outer.inner.flag else 1.0)


def weighed(table, row=1, flag=True, weight=0.5):
    out = np.zeros(1)
    assert weigh(Outer(Inner(flag, table), weight, out), row) == table.shape[1]
    return out[0]


def test_every_kernel_declares_its_arguments_so_that_a_wheel_can_hold_it():
    assert len(all_kernels()) > 50
    assert not [kernel.function for kernel in all_kernels() if not kernel.declared_variants()]


def test_arrays_of_each_type_and_layout_are_read_rightly_in_any_order():
    table = np.arange(12).reshape(3, 4)
    frozen = table.copy()
    frozen.flags.writeable = False
    tables = [table, table.astype(np.float64), table.T, table[::-1, ::2], frozen, table.view(np.recarray)]
    tables += [pickle.loads(pickle.dumps(table)), table.astype(np.uint64)]
    for each in tables + tables[::-1]:
        assert weighed(each) == each[1, -1] / 2


def test_numbers_are_taken_as_their_annotations_say():
    table = np.arange(12).reshape(3, 4)
    assert weighed(table, np.int8(2), np.True_, 3) == 33
    assert weighed(table, True, 0, np.float32(3)) == 7


@pytest.mark.parametrize(
    ("table", "row", "cause"),
    [
        (np.ones((2, 2), ">i8"), 1, "byte order"),
        ([[1, 2], [3, 4]], 1, "takes numbers, arrays"),
        (np.ones((2, 2), np.int64), 2**63, "does not fit"),
        (np.ones((2, 2), np.int64), 1.0, "does not fit"),
    ],
)
def test_what_does_not_fit_is_refused_and_never_reaches_the_code(table, row, cause):
    weighed(np.ones((2, 2), np.int64))
    with pytest.raises(TypeError, match=cause):
        weigh(Outer(Inner(True, table), 0.5, np.zeros(1)), row)


def test_a_call_keeps_no_reference():
    outer = Outer(Inner(True, np.ones((2, 2), np.int64)), 0.5, np.zeros(1))
    weigh(outer, 0)
    before = sys.getrefcount(outer), sys.getrefcount(outer.out)
    for _ in range(100):
        weigh(outer, 0)
    assert (sys.getrefcount(outer), sys.getrefcount(outer.out)) == before


def test_a_kernel_reads_and_writes_through_a_pinned_tuple():
    out = np.zeros(1)
    first = pin(Outer(Inner(True, np.arange(6).reshape(2, 3)), 0.5, out), lay_out)
    second = pin(Outer(Inner(False, np.arange(8).reshape(4, 2)), 0.5, out), lay_out)
    assert [(last(pinned), out[0])[1] for pinned in (first, second, first)] == [2.5, 3.0, 2.5]


@pytest.mark.slow
def test_kernels_that_differ_only_in_their_closures_are_not_mixed_up():
    def adding(amount):
        @kernel
        def add(value: int):
            return value + amount

        return add

    assert [adding(1)(10), adding(2)(10)] == [11, 12]


def test_numbas_private_names_are_used_in_one_module():
    private = re.compile(r"numba\.core|\b(?!self\b|os\b)[a-z_]+\._[a-z]")
    sources = Path(jit.__file__).parents[1].rglob("*.py")
    named_tuples = ("._fields", "._replace")
    users = {
        file.name
        for file in sources
        for line in file.read_text().splitlines()
        if private.search(line) and not any(name in line for name in named_tuples)
    }
    assert users == {"numba_internals.py"}
