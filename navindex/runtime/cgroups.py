"""The limits that Linux control groups put on this process, in version 1 or 2. A group is bound by all above it."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

ROOT = Path("/")


def memory_bytes(root: Path = ROOT) -> float:
    """The memory limit, or infinity."""
    limit = math.inf
    for folder in _folders(root, "memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # The file is missing, or says "max".
                limit = min(limit, int((folder / name).read_text()))
    return limit


def cpu_quota(root: Path = ROOT) -> float:
    """The CPU quota in cores, or infinity."""
    limit = math.inf
    for folder in _folders(root, "cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = (int(word) for name in names for word in (folder / name).read_text().split())
                if quota > 0 and period > 0:
                    limit = min(limit, quota / period)
    return limit


def _folders(root: Path, controller: str) -> Iterator[Path]:
    """This process's group and those above it. In a container only the topmost may exist, and is then its own."""
    try:
        lines = (root / "proc/self/cgroup").read_text(errors="surrogateescape").splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            path = PurePosixPath(group.lstrip("/"))
            yield from (root / "sys/fs/cgroup" / controllers / part for part in (path, *path.parents))
