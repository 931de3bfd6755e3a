"""No kernel is loaded that another user could have written."""

import os
import stat
import subprocess
import sys

import pytest

from navindex.cli import compile as command
from navindex.cli import main
from navindex.kernels.compiler import folders, store
from navindex.kernels.compiler.target import INSTRUCTIONS

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX owners and modes")
as_root = pytest.mark.skipif(not hasattr(os, "geteuid") or os.geteuid() != 0, reason="only root can give a file away")
OTHER_USER = 54_321


def forget_folders():
    for function in (folders._chosen_cache, folders._is_trusted, folders.writable_cache):
        function.cache_clear()


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """The folder that NUMBA_CACHE_DIR names, with one file. It is made under a umask that hides nothing."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(folders, "_BESIDE_PACKAGE", tmp_path / "beside")
    monkeypatch.setattr(folders, "_own_folder", [])
    forget_folders()
    umask = os.umask(0)
    store.write_if_possible("a.kernel", b"code")
    os.umask(umask)
    assert store.read_file("a.kernel") == b"code"
    forget_folders()
    yield tmp_path / "navindex"
    forget_folders()


def test_a_new_cache_is_private(cache):
    assert [stat.S_IMODE(path.stat().st_mode) for path in (cache, cache / "a.kernel")] == [0o700, 0o644]


OPENINGS = [
    (lambda path: path.chmod(0o775), "written by other users"),
    (lambda path: path.chmod(0o1757), "written by other users"),
    pytest.param(lambda path: os.chown(path, OTHER_USER, -1), "belongs to another user", marks=as_root),
]


@pytest.mark.parametrize(("open_up", "cause"), OPENINGS)
def test_a_cache_that_is_open_to_others_is_neither_read_nor_written(open_up, cause, cache):
    open_up(cache)
    with pytest.warns(UserWarning, match=cause) as warned:
        assert store.read_file("a.kernel") is None
        store.write_if_possible("b.kernel", b"more code")
    assert len(warned) == 1 and str(cache) in str(warned[0].message)
    assert store.read_file("b.kernel") == b"more code"
    assert os.listdir(cache) == ["a.kernel"]


@pytest.mark.parametrize(("open_up", "cause"), OPENINGS)
def test_a_file_that_is_open_to_others_is_not_read_and_is_replaced(open_up, cause, cache):
    open_up(cache / "a.kernel")
    assert store.read_file("a.kernel") is None
    store.write_if_possible("a.kernel", b"new code")
    assert store.read_file("a.kernel") == b"new code"


@as_root
def test_what_root_compiled_serves_another_user(cache, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: OTHER_USER)
    assert store.read_file("a.kernel") == b"code"


def test_the_compile_command_lets_all_users_read_the_cache(cache, monkeypatch, capsys):
    monkeypatch.setattr(command, "all_kernels", list)
    assert main(["compile", "--instructions", "native"]) == 0
    assert f"0 kernels are ready for {INSTRUCTIONS}" in "".join(capsys.readouterr())
    assert stat.S_IMODE(cache.stat().st_mode) == 0o755


@pytest.mark.skipif(sys.platform != "linux", reason="the folder is Linux's")
def test_the_users_cache_is_where_the_platform_keeps_caches(tmp_path):
    program = "from navindex.kernels.compiler import folders; print(list(folders.readable_folders())[-1])"
    variables = os.environ | {"NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", program], env=variables, capture_output=True, text=True)
    assert done.stdout.strip() == str(tmp_path / "navindex" / "kernels")
