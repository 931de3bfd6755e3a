import errno
import gc
import os
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from navindex.storage import mapping

posix_only = pytest.mark.skipif(os.name != "posix", reason="elsewhere a mapped array is copied when it grows")


@posix_only
@given(st.integers(0, 9000), st.integers(1, 700), st.sampled_from([1, 3, 16, 1024]), st.lists(st.integers(1, 300)))
def test_a_mapped_array_grows_and_its_file_stays_as_it_was(tmp_path_factory, offset, rows, width, additions):
    expected = np.random.default_rng(rows).random((rows, width), np.float32)
    path = tmp_path_factory.mktemp("mapped") / "rows"
    path.write_bytes(content := bytes(4 * offset) + expected.tobytes())
    with open(path, "rb") as file:
        arrays = [mapping.mapped(file.fileno(), 4 * offset, expected.shape, np.float32)]
    assert not arrays[0].flags.writeable
    for added in additions[:4]:
        arrays.append(mapping.with_capacity(arrays[-1], len(expected), len(expected) + added + 5))
        arrays[-1][len(expected) :] = added
        expected = np.vstack([expected, np.full((added, width), added, np.float32)])
    assert np.array_equal(arrays[-1][: len(expected)], expected) and np.array_equal(arrays[0], expected[:rows])
    assert mapping.is_in_file(arrays[-1][1:]) and path.read_bytes() == content


@posix_only
def test_zeros_in_a_folder_leave_no_file_and_no_descriptor(tmp_path, monkeypatch):
    monkeypatch.setattr(mapping, "SMALL_BYTES", 1000)
    gc.collect()
    before = len(os.listdir("/dev/fd"))
    array = mapping.zeros_in(tmp_path, (1000, 7), np.int64)
    assert mapping.is_in_file(array) and not array.any() and not list(tmp_path.iterdir())
    array[:] = np.arange(1000)[:, None]
    array = mapping.with_capacity(array, 900, 2000)
    array[900:] = -1
    assert array[:, 6].tolist() == [*range(900), *[-1] * 1100]
    del array
    assert len(os.listdir("/dev/fd")) <= before  # Threads of earlier tests may close theirs meanwhile.
    assert not mapping.is_in_file(mapping.zeros_in(tmp_path, (10, 7), np.int64))


def test_zeros_that_the_disk_cannot_hold_are_refused_at_once(tmp_path):
    with pytest.raises(OSError, match="MiB of rows") as caught:
        mapping.zeros_in(tmp_path, (shutil.disk_usage(tmp_path).total, 2), np.uint8)
    assert (caught.value.errno, caught.value.filename) == (errno.ENOSPC, str(tmp_path))
