"""A saved file lets in nobody whom the old one kept out. The system itself is asked, by processes of other users."""

import os
import shutil
import stat
import struct
import sys
import tempfile
from pathlib import Path

import pytest

import navindex
from indexes import assert_child_succeeds, filled, start_child
from navindex.storage.atomic import atomic_write
from oracle import gaussian

pytestmark = pytest.mark.skipif(sys.platform != "linux" or os.geteuid() != 0, reason="acts as other users")
OWNER, COLLEAGUE, OUTSIDER = 1001, 1002, 1003
TEAM, EVERYONE = 2000, 2001
INDEX = filled(gaussian(5, 4))


@pytest.fixture
def path():
    """In a folder that all users can write to. pytest's own is private."""
    folder = Path(tempfile.mkdtemp())
    folder.chmod(0o777)
    INDEX.save(folder / "index")  # This loads the kernels, whose cache the other users cannot read.
    os.chown(folder / "index", OWNER, TEAM)
    yield folder / "index"
    shutil.rmtree(folder)


def as_user(user, groups, work):
    def run():
        os.setgroups(groups)
        os.setgid(groups[0])
        os.setuid(user)
        work()

    return run


def can_read(path, user, *groups):
    child = start_child(as_user(user, groups, lambda: os._exit(0 if os.access(path, os.R_OK) else 1)))
    child.join()
    return child.exitcode == 0


def set_acl(path, kind, user, permissions, others):
    anyone = 2**32 - 1
    entries = [
        (0x01, 6, anyone),
        (0x02, permissions, user),
        (0x04, 4, anyone),
        (0x10, 6, anyone),
        (0x20, others, anyone),
    ]
    value = struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *entry) for entry in entries)
    try:
        os.setxattr(path, f"system.posix_acl_{kind}", value)
    except OSError:
        pytest.skip("this file system has no ACLs")


def identity(path):
    facts = path.stat()
    return facts.st_uid, facts.st_gid, stat.S_IMODE(facts.st_mode)


@pytest.mark.parametrize("mode", [0o600, 0o640])
def test_root_leaves_a_services_file_with_the_service(mode, path):
    path.chmod(mode)
    INDEX.save(path)
    assert identity(path) == (OWNER, TEAM, mode)


def test_the_group_is_kept_by_a_writer_whose_first_group_is_another(path):
    path.chmod(0o640)
    assert_child_succeeds(as_user(OWNER, [EVERYONE, TEAM], lambda: INDEX.save(path)))
    assert identity(path) == (OWNER, TEAM, 0o640) and not can_read(path, OUTSIDER, EVERYONE)


@pytest.mark.parametrize(("mode", "new_mode"), [(0o640, 0o600), (0o604, 0o600), (0o664, 0o644)])
def test_where_the_group_cannot_be_kept_nobody_gains(mode, new_mode, path):
    path.chmod(mode)
    assert_child_succeeds(as_user(OWNER, [EVERYONE], lambda: INDEX.save(path)))
    assert identity(path) == (OWNER, EVERYONE, new_mode)


def test_an_acl_is_kept(path):
    set_acl(path, "access", OUTSIDER, 0, others=4)
    INDEX.save(path)
    assert can_read(path, COLLEAGUE, EVERYONE) and not can_read(path, OUTSIDER, EVERYONE)


def test_the_folders_default_acl_lets_in_nobody_new_even_during_the_write(path):
    path.chmod(0o640)
    set_acl(path.parent, "default", OUTSIDER, 6, others=4)
    with atomic_write(path):
        (temporary,) = set(path.parent.iterdir()) - {path}
        assert not can_read(temporary, OUTSIDER, EVERYONE)
    assert can_read(path, COLLEAGUE, TEAM) and not can_read(path, OUTSIDER, EVERYONE)


def test_a_new_file_can_take_the_permissions_of_another(path):
    path.chmod(0o600)
    with atomic_write(path.with_name("next"), like=path):
        pass
    assert identity(path.with_name("next")) == (OWNER, TEAM, 0o600)


@pytest.mark.parametrize(("user", "mode"), [(OWNER, 0o444), (OUTSIDER, 0o644)])
def test_a_file_that_may_not_be_written_is_not_replaced(user, mode, path):
    path.chmod(mode)

    def save():
        with pytest.raises(PermissionError, match="index"):
            filled(gaussian(2, 4)).save(path)

    assert_child_succeeds(as_user(user, [EVERYONE], save))
    assert len(navindex.load(path)) == 5 and list(path.parent.iterdir()) == [path]
