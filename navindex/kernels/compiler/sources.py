"""Records the source files that a kernel may depend on, and looks up the kernel's key for them.

The files are read when the kernel is defined, so a file that changes later cannot pass for the one that this process
runs. Deriving keys from them means parsing them (`keys.py`), which is too slow for every start. So the keys are stored
beside the kernels, under a digest of the files' bytes.
"""

import functools
import json
import re
from pathlib import Path
from typing import NamedTuple

import xxhash

from navindex.kernels.compiler import store
from navindex.kernels.compiler.keys import COMPILER, derive_keys

_PACKAGE_PARENT = Path(__file__).parents[3]
_IMPORT = re.compile(rb"^from (navindex[\w.]*) import (\([^)]*|.*)", re.MULTILINE)


class Sources:
    """The text of a module, of all that it imports from however indirectly, and of the compiler."""

    def __init__(self, module: str, path: str) -> None:
        self.module = module
        self.files: dict[str, _File] = {}
        waiting = [(module, Path(path)), *((name, _path_of(name)) for name in (__name__, *COMPILER))]
        while waiting:
            name, file = waiting.pop()
            if name not in self.files and (found := _read(file)):
                self.files[name] = found
                waiting += found.imports

    @functools.cached_property
    def file_name(self) -> str:
        """The name under which `keys` is stored."""
        digests = sorted((name, file.digest) for name, file in self.files.items())
        return f"{self.module}.{xxhash.xxh3_128_hexdigest(repr(digests).encode())}{store.KEYS_SUFFIX}"

    @functools.cached_property
    def content(self) -> bytes:
        """`keys` as JSON."""
        if not (content := store.read_file(self.file_name)):
            keys = derive_keys(self.module, {name: file.text for name, file in self.files.items()})
            store.write_if_possible(self.file_name, content := json.dumps(keys).encode())
        return content

    @functools.cached_property
    def keys(self) -> dict[str, str]:
        """The key of each kernel in the module, by name. A kernel whose sources cannot all be read has none."""
        return json.loads(self.content)


sources_of = functools.cache(Sources)


@functools.cache
def compiler_is_as_recorded() -> bool:
    """Call this after importing the compiler. That happens late, by when an upgrade may have replaced its files."""
    return all(_read(path) == _read.__wrapped__(path) for path in map(_path_of, COMPILER))


class _File(NamedTuple):
    text: bytes
    digest: str
    imports: list[tuple[str, Path]]  # Modules, and names that may be modules.


@functools.cache
def _path_of(module: str) -> Path:
    stem = _PACKAGE_PARENT.joinpath(*module.split("."))
    return stem / "__init__.py" if stem.is_dir() else stem.with_suffix(".py")


@functools.cache
def _read(path: Path) -> _File | None:
    try:
        text = path.read_bytes()
    except OSError:
        return None
    modules = []
    for module, names in _IMPORT.findall(text):
        modules.append(module := module.decode())
        if _path_of(module).name == "__init__.py":
            modules += [f"{module}.{name.decode()}" for name in re.findall(rb"\w+", names)]
    # The package's own __init__.py imports everything, and no kernel takes a name from it.
    imports = [(module, _path_of(module)) for module in modules if module != "navindex"]
    return _File(text, xxhash.xxh3_128_hexdigest(text), imports)
