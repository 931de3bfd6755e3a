"""A path holds the old index or the new one, whatever happens during a save."""

import errno
import io
import os
import signal
import stat
import sys
import time
from contextlib import nullcontext

import pytest

import navindex
from indexes import assert_child_succeeds, filled, saved, start_child
from navindex.storage.atomic import atomic_write
from oracle import gaussian

ON_WINDOWS = sys.platform == "win32"
needs_posix = pytest.mark.skipif(ON_WINDOWS, reason="needs fork, resource limits or file modes")


@pytest.mark.slow
@needs_posix
def test_twenty_kills_during_save(tmp_path):
    path = tmp_path / "index"
    indexes = [filled(gaussian(n, 128, n), precision=bits) for n, bits in ((4000, 32), (5000, 16), (6000, 8))]
    contents = [saved(index) for index in indexes]
    indexes[0].save(path)

    def save_for_ever():
        while True:
            for index in indexes:
                index.save(path, overwrite=True)

    cut_short = 0
    temporary = tmp_path / ".index.navindex.tmp"
    for turn in range(20):
        child = start_child(save_for_ever)
        try:
            replaced = path.stat().st_mtime_ns
            while child.is_alive() and (path.stat().st_mtime_ns == replaced or not temporary.exists()):
                pass
            time.sleep(turn * 0.001)
        finally:
            child.kill()
            child.join()
        assert child.exitcode == -signal.SIGKILL
        assert path.read_bytes() in contents
        assert set(tmp_path.iterdir()) <= {path, temporary}  # Leftovers do not pile up.
        cut_short += temporary.exists()
    assert cut_short > 0
    assert navindex.load(path).ntotal in (4000, 5000, 6000)
    temporary.touch()
    indexes[0].save(path, overwrite=True)
    assert os.listdir(tmp_path) == ["index"]


@needs_posix
@pytest.mark.parametrize("room", [0, 100, 50_000])
def test_a_full_disk_leaves_the_old_file_and_nothing_else(room, tmp_path):
    import resource

    path, old, new = tmp_path / "index", filled(gaussian(5, 16)), filled(gaussian(1000, 16))
    old.save(path)

    def save_with_no_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
        with pytest.raises(OSError) as caught:
            new.save(path)
        assert caught.value.errno == errno.EFBIG

    assert_child_succeeds(save_with_no_room)
    assert os.listdir(tmp_path) == ["index"]
    assert path.read_bytes() == saved(old)


@pytest.mark.parametrize("name", ["with spaces", "índice 索引.navindex", "é" * 120])
@pytest.mark.parametrize("form", [str, os.fsencode, lambda path: path])
def test_any_path(name, form, tmp_path):
    filled(gaussian(5, 4)).save(form(tmp_path / name))
    assert navindex.load(form(tmp_path / name), mmap=True).ntotal == 5


@needs_posix
def test_a_link_stays_a_link_and_a_file_keeps_its_mode(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(0o600)
    link.symlink_to(target)
    filled(gaussian(5, 4)).save(link)
    assert link.is_symlink()
    assert stat.S_IMODE(target.stat().st_mode) == 0o600
    assert navindex.load(target).ntotal == 5


def test_saving_over_a_mapped_file_leaves_its_reader_whole(tmp_path):
    path, rows = tmp_path / "index", gaussian(500, 16)
    filled(rows).save(path)
    mapped = navindex.load(path, mmap=True)
    with pytest.raises(PermissionError, match="mmap=True") if ON_WINDOWS else nullcontext():
        filled(gaussian(5, 4)).save(path)
    assert (mapped.reconstruct(range(500)) == rows).all()
    assert navindex.load(path).ntotal == (500 if ON_WINDOWS else 5)
    assert os.listdir(tmp_path) == ["index"]


def test_errors_name_the_path_that_was_given(tmp_path):
    index = filled(gaussian(5, 4))
    with pytest.raises(FileNotFoundError, match=r"absent[/\\]+index'"):
        index.save(tmp_path / "absent" / "index")
    with pytest.raises(PermissionError if ON_WINDOWS else IsADirectoryError):
        index.save(tmp_path)


def test_a_stream_that_takes_a_little_at_a_time_gets_it_all():
    class Slow(io.BytesIO):
        def write(self, piece):
            return super().write(piece[:100])

    index = filled(gaussian(50, 4))
    index.save(stream := Slow())
    assert stream.getvalue() == saved(index)


@needs_posix
def test_a_save_from_inside_another_of_the_same_path_wins_and_does_not_hang(tmp_path):
    """As a signal handler's does."""
    path = tmp_path / "index"
    with pytest.raises(OSError, match="took over"), atomic_write(path) as file:
        file.write(b"older")
        filled(gaussian(5, 4)).save(path)
    assert navindex.load(path).ntotal == 5 and os.listdir(tmp_path) == ["index"]


@needs_posix
def test_a_link_under_the_temporary_name_is_not_followed(tmp_path):
    (other := tmp_path / "other").write_text("not ours")
    (tmp_path / ".index.navindex.tmp").symlink_to(other)
    filled(gaussian(5, 4)).save(tmp_path / "index")
    assert other.read_text() == "not ours" and sorted(os.listdir(tmp_path)) == ["index", "other"]
