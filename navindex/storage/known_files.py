"""Remembers the files that an index loaded or saved, so that a save can tell that another writer came in between."""

import errno
import os
from collections import deque

from navindex.storage.container import header_checksum

_RECENT_SAVES = 64


class KnownFiles:
    """The header checksums of an index's own files. Copies of the index share one such record."""

    def __init__(self) -> None:
        self._by_path: dict[str, str] = {}
        self._recent: deque[str] = deque(maxlen=_RECENT_SAVES)  # A program may save elsewhere, and then rename.

    def remember(self, checksum: str, path: object = None) -> None:
        """Note a file that was loaded or saved, and its path if it has one."""
        self._recent.append(checksum)
        if isinstance(path, str | bytes):
            self._by_path |= dict.fromkeys(_spellings(os.fsdecode(path)), checksum)

    def check_no_other_writer(self, path: str) -> None:
        """Raise `FileExistsError` if the index has used `path`, and another writer's file is there now."""
        by_path = self._by_path.copy()
        if not by_path.keys() & _spellings(path) or not os.path.isfile(path) or not os.path.getsize(path):
            return
        if header_checksum(path) not in {*by_path.values(), *self._recent.copy()}:
            raise FileExistsError(
                errno.EEXIST,
                "the file has been replaced since this index loaded or saved it, and saving would undo that writer's "
                "changes. Load it again and repeat yours, or pass overwrite=True",
                path,
            )


def _spellings(path: str) -> set[str]:
    """A writer may replace the file, or point a symbolic link to it at another."""
    return {os.path.abspath(path), os.path.realpath(path)}
