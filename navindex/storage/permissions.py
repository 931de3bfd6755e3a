"""Gives a new file the permissions of the one that it replaces, or stricter ones where those cannot be kept."""

import os
from contextlib import suppress
from pathlib import Path

_ACL = "system.posix_acl_access"
_OTHER_ACCESS_ATTRIBUTES = ("system.nfs4_acl", "security.selinux")


def copy_permissions(model: Path, descriptor: int) -> None:
    """Give an open file, which only its owner can use so far, the owner, group, mode and ACL of `model`."""
    if os.name != "posix":
        return
    old = os.stat(model)
    for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):  # Only root may do the second.
        with suppress(OSError):
            os.fchown(descriptor, owner, group)
    mode = old.st_mode & 0o777
    attributes = _attribute_names(model)
    if _ACL in _attribute_names(descriptor):  # The folder's default ACL may name users whom the old file did not.
        os.removexattr(descriptor, _ACL)
    if os.fstat(descriptor).st_gid != old.st_gid:
        # The old group's members now count as others, and some others as the group. Both get only what both had.
        common = 0 if _ACL in attributes else (mode >> 3) & mode & 0o7
        mode = (mode & 0o700) | (common << 3) | common
    elif _ACL in attributes:
        os.setxattr(descriptor, _ACL, os.getxattr(model, _ACL))
    with suppress(OSError):  # Some file systems have no modes. A file that keeps its first one is only stricter.
        os.fchmod(descriptor, mode)
    for name in attributes.intersection(_OTHER_ACCESS_ATTRIBUTES):
        if os.getxattr(descriptor, name) != (value := os.getxattr(model, name)):
            os.setxattr(descriptor, name, value)


def _attribute_names(file: Path | int) -> set[str]:
    """Empty on systems and file systems that have no extended attributes."""
    with suppress(OSError, AttributeError):
        return set(os.listxattr(file))
    return set()
