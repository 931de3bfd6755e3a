"""A kernel's key changes with all that shapes its code, and with nothing else."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import navindex
from navindex.cli.compile import all_kernels
from navindex.kernels.compiler import folders
from navindex.kernels.compiler.keys import COMPILER, derive_keys

PACKAGE = Path(navindex.__file__).parent
MODULES = {
    "navindex.user": '''
"""The module's docstring."""
import numpy as np
from navindex import tables
from navindex.parts import Pair, by_closure, scaled as times, unused

OFFSET = 1
SHIFT = OFFSET
OFFSET = 2
count = 77

def in_numpy(value):
    return value - 5

@kernel_for(Use.SCAN, in_numpy)
def work(value: int, step=10) -> int:
    """The kernel's docstring."""
    count = times(value) + SHIFT  # A comment.
    return np.int64(Pair(count, tables.WIDTHS[0]).left + by_closure(step))

def plain():
    return unused() + 6
''',
    "navindex.parts": """
from typing import NamedTuple
from navindex.tables import FACTOR

class Pair(NamedTuple):
    left: int
    right: int

def _helper(builder):
    return [FACTOR * lane for lane in range(4)]

@inline
def scaled(value):
    return _helper(value)

def _make(name):
    return instruction(lambda types: f"llvm.{name:>3}")

by_closure = _make("add")

def unused():
    return 7
""",
    "navindex.tables": """
FACTOR = 3
SPARE = 8
WIDTHS = [16]
FILLED = fill(WIDTHS, 32)
LIMITS = [0]
for position in range(9):
    LIMITS[0] = position

def set_factor():
    global FACTOR
    FACTOR = 12
""",
}


def key(*edit):
    texts = dict.fromkeys(COMPILER, "") | MODULES
    if edit:
        assert sum(text.count(edit[0]) for text in texts.values()) == 1
        texts = {name: text.replace(*edit) for name, text in texts.items()}
    return derive_keys("navindex.user", {name: text.encode() for name, text in texts.items()}).get("work")


@pytest.mark.parametrize(
    "edit",
    [
        ("A comment.", "Another."),
        ("The kernel's docstring.", "More\n    lines."),
        ("The module's docstring.", ""),
        ("times(value) + SHIFT", "(\n times( value )\n + SHIFT)"),
        ("value: int, step=10) -> int", "value, step=10)"),
        ("@kernel_for(Use.SCAN, in_numpy)", "@kernel"),
        ("value - 5", "value - 50"),
        ("unused() + 6", "60"),
        ("return 7", "return 70"),
        ("count = 77", "count = 770"),
        ("SPARE = 8", "SPARE = 80"),
        ("import numpy as np", "import numpy as np, os"),
    ],
)
def test_what_a_kernel_does_not_use_leaves_its_key_alone(edit):
    assert key(*edit) == key() is not None


@pytest.mark.parametrize(
    "edit",
    [
        ("+ SHIFT", "- SHIFT"),
        ("step=10", "step=10.0"),
        ("OFFSET = 1", "OFFSET = True"),
        ("SHIFT = OFFSET\nOFFSET = 2", "OFFSET = 2\nSHIFT = OFFSET"),
        ("import numpy as np", "import cupy as np"),
        ("scaled as times", "unused as times"),
        ("@inline", "@subroutine"),
        ("range(4)", "range(5)"),
        ("left: int\n    right: int", "right: int\n    left: int"),
        ('_make("add")', '_make("sub")'),
        (":>3", ":>4"),
        ("FACTOR = 3", "FACTOR = 4"),
        ("FACTOR = 12", "FACTOR = 13"),
        ("[16]", "[17]"),
        ("32", "33"),
        ("range(9)", "range(10)"),
    ],
)
def test_all_that_a_kernel_uses_changes_its_key(edit):
    assert key(*edit) not in (key(), None)


@pytest.mark.parametrize(
    "edit",
    [
        ("from navindex import tables", "import navindex.tables as tables"),
        ("from navindex import tables", "from . import tables"),
        ("from navindex.tables import", "from navindex.unread import"),
        ("    return _helper", "    from navindex.tables import SPARE\n    return _helper"),
    ],
)
def test_a_kernel_whose_source_cannot_be_traced_has_no_key_and_so_is_never_cached(edit):
    assert key(*edit) is None


def test_every_version_of_python_derives_the_same_key():
    assert key() == "4de6c3cdb042bc510fb7dabbce34ecf1a81ca01f1dda33f94e907e4d2207f864"


def with_comments(text):
    """Another comment at the top and at the end, and another word in each docstring."""
    return b"# Edited.\n" + re.sub(rb'(?m)^( *""")(?=[A-Z`])', rb"\1Edited. ", text) + b"# Edited.\n"


@pytest.fixture(scope="module")
def texts():
    return {name: file.text for kernel in all_kernels() for name, file in kernel.sources.files.items()}


def test_comments_and_docstrings_in_every_file_leave_every_key_alone(texts):
    edited = {name: with_comments(text) for name, text in texts.items()}
    keys = {module: derive_keys(module, edited) for module in {kernel.__module__ for kernel in all_kernels()}}
    assert all(keys[kernel.__module__][kernel.__name__] == kernel.key for kernel in all_kernels())


@pytest.mark.parametrize(
    ("module", "old", "new"),
    [
        ("loader", b"BYTE_ORDER = 10", b"BYTE_ORDER = 11"),
        ("target", b"x86-64-v3", b"x86-64-v2"),
        ("backend", b"speed_level=3", b"speed_level=2"),
        ("numba_internals", b'"_nrt": False', b'"_nrt": True'),
    ],
)
def test_the_compiler_and_the_constants_that_it_reads_are_in_the_key(module, old, new, texts):
    kernel, name = all_kernels()[0], f"navindex.kernels.compiler.{module}"
    assert old in texts[name]
    assert derive_keys(kernel.__module__, texts | {name: texts[name].replace(old, new)})[kernel.__name__] != kernel.key


@pytest.mark.slow
def test_a_test_file_of_the_search_compiles_nothing_after_comments_are_edited(tmp_path):
    tests = Path(__file__).parents[2]
    for folder in (PACKAGE, tests):
        shutil.copytree(folder, tmp_path / folder.name, ignore=shutil.ignore_patterns("__pycache__", "released"))
    shutil.copy(tests.parent / "pyproject.toml", tmp_path)
    shutil.copytree(folders.writable_folder(), tmp_path / "cache" / "navindex")

    def has_compiled():
        command = [sys.executable, "-m", "pytest", "-qs", "-m", "not slow", "tests/navindex/search/test_scan.py"]
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout
        return "compiling kernels" in done.stderr

    has_compiled()
    keys_before = set(tmp_path.glob("cache/navindex/*.keys"))
    for file in (tmp_path / "navindex").rglob("*.py"):
        file.write_bytes(with_comments(file.read_bytes()))
    assert not has_compiled()
    assert set(tmp_path.glob("cache/navindex/*.keys")) > keys_before, "the edited copy was not what ran"
