import json
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from navindex.builders.hybrid import BuildOptions, arrange
from navindex.builders.tasks.executor import LocalExecutor
from navindex.builders.tasks.payloads import copy_for_kernels, digest, flatten, unflatten
from navindex.graph.edges import Edges
from navindex.spaces.points import Points
from oracle import gaussian

ARRAYS = arrays.arrays(st.sampled_from(["u1", "u2", "i4", "f4", "?"]), arrays.array_shapes(min_dims=0, min_side=0))
LEAVES = st.one_of(ARRAYS, ARRAYS.map(np.transpose), st.integers(), st.floats(), st.floats().map(np.float64), st.none())
NESTS = st.recursive(
    LEAVES,
    lambda parts: st.one_of(
        st.lists(parts, max_size=3),
        st.tuples(parts, parts),
        st.builds(Edges, parts, parts),
        st.dictionaries(st.text(max_size=2), parts, max_size=2),
    ),
    max_leaves=6,
)


def assert_equal(one, other):
    assert type(one) is type(other)
    if isinstance(one, dict):
        assert_equal(list(one.items()), list(other.items()))
    elif isinstance(one, tuple | list):
        for pair in zip(one, other, strict=True):
            assert_equal(*pair)
    else:
        np.testing.assert_array_equal(one, other, strict=True)


@given(NESTS)
def test_a_nest_survives_flattening_and_laying_out_with_its_types(payload):
    outline, buffers = flatten(payload)
    for copy in (unflatten(json.loads(json.dumps(outline)), buffers), copy_for_kernels(payload)):
        assert_equal(payload, copy)
        assert digest(copy) == digest(payload)


def test_digests_differ_by_value_type_shape_and_structure():
    zeros = np.zeros(4, np.int32)
    payloads = [zeros, zeros + 1, zeros.view(np.float32), zeros.reshape(2, 2), (zeros,), [zeros], 0, 0.0, np.int32(0)]
    payloads += [(zeros[:1], zeros[1:]), (zeros[:2], zeros[2:]), Edges(zeros[:2], zeros[2:])]
    assert len(set(map(digest, payloads))) == len(payloads)


@pytest.mark.parametrize(
    "outline", [["named", "builtins", "print", []], ["named", "this", "s", []], ["array", 0, "O", [1]]]
)
def test_an_outline_cannot_import_call_or_make_objects(outline, capsys):
    with pytest.raises((TypeError, KeyError)):
        unflatten(outline, [np.zeros(8, np.uint8)])
    assert not capsys.readouterr().out


def test_a_pickled_job_drops_its_scratch_space_and_gets_arrays_that_kernels_can_take():
    job = arrange(Points.of(gaussian(200, 5)), BuildOptions(1.0, 0, 1, False, LocalExecutor(1)))
    int16, _ = job.int16, job.workspace()
    buffers = []
    text = pickle.dumps(job, 5, buffer_callback=buffers.append)
    copy = pickle.loads(text, buffers=[bytes(buffer) for buffer in buffers])  # Read-only, as from a socket.
    assert_equal((job.geometry, job.near, int16), (copy.geometry, copy.near, copy.int16))
    assert copy.int16 is not int16 and len(buffers) == 7
    for array in (copy.near, copy.geometry.points.rows, copy.geometry.codes.values):
        assert array.flags.carray and array.ctypes.data % 64 == 0
        assert array.base.ctypes.data + array.base.nbytes >= array.ctypes.data + array.nbytes + 64
