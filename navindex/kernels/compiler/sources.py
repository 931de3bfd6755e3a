"""Digests of the source files that decide a kernel's code."""

import functools
import hashlib
import re
from pathlib import Path

_FOLDER = Path(__file__).parent
_PACKAGE_PARENT = _FOLDER.parents[2]
_IMPORT = re.compile(rb"^from (navindex[\w.]*) import (\([^)]*|.*)", re.MULTILINE)
# The rest of this folder only moves finished code about.
_CODE_MAKERS = ("backend", "entry", "frontend", "pieces", "references", "signature", "target", "pinned")


@functools.cache
def source_stamp(path: str) -> str | None:
    """Of this file, of all that it imports from however indirectly, and of the compiler. None if one is unreadable."""
    digests = {}
    waiting = [Path(path), *(_FOLDER / f"{name}.py" for name in _CODE_MAKERS)]
    try:
        while waiting:
            if (file := waiting.pop()) not in digests:
                digests[file], imported = _read(file)
                waiting += imported
    except OSError:
        return None
    return hashlib.sha256(b"".join(sorted(digests.values()))).hexdigest()


@functools.cache
def _read(path: Path) -> tuple[bytes, list[Path]]:
    """The digest of a source file, and the project's files that it imports from."""
    text = path.read_bytes()
    files = []
    for module, names in _IMPORT.findall(text):
        stem = _PACKAGE_PARENT.joinpath(*module.decode().split("."))
        if stem.is_dir():
            files += [stem / f"{name.decode()}.py" for name in (b"__init__", *re.findall(rb"\w+", names))]
        else:
            files.append(stem.with_suffix(".py"))
    left_out = (_FOLDER, _FOLDER.parents[1] / "__init__.py")
    return hashlib.sha256(text).digest(), [f for f in files if not {f, f.parent} & {*left_out} and f.is_file()]
