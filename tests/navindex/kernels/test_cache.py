"""Kernels in files: what is loaded is always the code of the present source, whatever has happened to the cache."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

import navindex
from navindex.kernels.compiler import config, store

# One subroutine, reached through two tuples that differ only in the type of an array.
KERNELS = """
from typing import NamedTuple
import numpy as np
from navindex.kernels.compiler.jit import kernel, subroutine
from navindex.kernels.vector import F64x8, load, peek, total

class Holder(NamedTuple):
    values: np.ndarray
    place: int

@subroutine
def read(holder):
    return np.float64(holder.values[holder.place])

@kernel
def call(holder):
    return read(holder)

@kernel
def add_eight(values, first):
    return total(load(F64x8, values, first))

@kernel
def one(values, place):
    return peek(values, place)
"""
CALLS = """
import sys, numpy as np
from kernels_on_trial import Holder, call
print([call(Holder(np.arange(1, 9).astype(kind), 1)) for kind in sys.argv[1:]])
"""
OUT_OF_BOUNDS = """
import numpy as np
from kernels_on_trial import Holder, add_eight, call, one
values = np.ones(32)[8:24]
for work in (lambda: add_eight(values, 8), lambda: add_eight(values, 9), lambda: add_eight(values, -1),
             lambda: one(values, 16), lambda: call(Holder(values, 16))):
    try:
        print(work(), end=" ")
    except IndexError:
        print("refused", end=" ")
"""


@pytest.fixture
def run(tmp_path):
    (tmp_path / "kernels_on_trial.py").write_text(KERNELS)

    def run(program, *arguments, boundscheck="0"):
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_BOUNDSCHECK": boundscheck}
        command = [sys.executable, "-c", program, *arguments]
        done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip(), "compiling" in done.stderr

    return run


@pytest.mark.slow
def test_kernels_from_two_processes_keep_their_own_callees_in_either_order(run):
    assert [run(CALLS, "float32"), run(CALLS, "float64")] == [("[2.0]", True)] * 2
    assert run(CALLS, "float32", "float64") == run(CALLS, "float64", "float32") == ("[2.0, 2.0]", False)


@pytest.mark.slow
def test_bounds_checks_reach_the_vector_loads_and_do_not_share_a_cache_entry_with_unchecked_code(run):
    assert run(OUT_OF_BOUNDS) == ("8.0 8.0 8.0 1.0 1.0", True)
    assert run(OUT_OF_BOUNDS, boundscheck="1") == ("8.0 refused refused refused refused", True)
    assert run(OUT_OF_BOUNDS) == ("8.0 8.0 8.0 1.0 1.0", False)


CALLER = """
from navindex.kernels.compiler.jit import kernel
from navindex.callee import (
    value,
)

@kernel
def call(offset: int) -> int:
    return value() + offset
"""
CALL = "import sys; from navindex.caller import call; print(call(0), 'numba' in sys.modules)"


class Package:
    """A copy of the compiler, with one kernel of its own."""

    def __init__(self, folder):
        self.folder = folder
        self.root = folder / "navindex"
        self.cache = folder / "cache" / "navindex"
        source = Path(navindex.__file__).parent
        for part in ("kernels", "runtime"):
            shutil.copytree(source / part, self.root / part, ignore=shutil.ignore_patterns("prebuilt"))
        shutil.copy(source / "errors.py", self.root)
        (self.root / "__init__.py").touch()
        (self.root / "caller.py").write_text(CALLER)
        self.set_value(1)

    def set_value(self, value):
        text = f"from navindex.kernels.compiler.jit import inline\n@inline\ndef value():\n    return {value}\n"
        (self.root / "callee.py").write_text(text)

    def start(self, program=CALL, **variables):
        variables = os.environ | {"NUMBA_CACHE_DIR": str(self.cache.parent)} | variables
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return subprocess.Popen([sys.executable, "-c", program], cwd=self.folder, env=variables, text=True, **pipes)

    def run(self, program=CALL, **variables):
        """What it printed, and whether it compiled."""
        output, errors = self.start(program, **variables).communicate()
        return output.strip() or errors, "compiling" in errors

    def shadow_numba(self, text):
        """Every process, workers too, runs `text` after it imports numba."""
        hook = "import importlib.machinery as m\nrun = m.SourceFileLoader.exec_module\n"
        hook += f"m.SourceFileLoader.exec_module = lambda s, x: (run(s, x), x.__name__ == 'numba' and exec({text!r}))\n"
        (self.folder / "sitecustomize.py").write_text(hook)
        return {"PYTHONPATH": str(self.folder)}


@pytest.fixture
def package(tmp_path):
    return Package(tmp_path)


def test_a_worker_compiles_a_kernel_once_and_a_comment_compiles_nothing(package):
    assert package.run() == ("1 False", True)
    for name in ("callee.py", "kernels/compiler/entry.py"):
        with open(package.root / name, "a") as file:
            file.write("# Edited.\n")
    assert package.run() == ("1 False", False)
    # The keys were stored too, so a start parses no source.
    assert package.run(f"import ast; ast.parse = None; {CALL}") == ("1 False", False)


@pytest.mark.slow
def test_a_file_that_changes_under_a_process_does_not_pass_for_its_own(package):
    edit = "import navindex.caller, pathlib; file = pathlib.Path('navindex/callee.py')"
    edit += "; file.write_text(file.read_text().replace('return 1', 'return 22'))"
    assert package.run(f"{edit}; {CALL}") == ("1 True", True)
    assert package.run() == ("22 False", True)


@pytest.mark.slow
def test_what_a_compiler_that_changed_under_a_process_makes_is_not_stored(package):
    edit = "import navindex.caller; print('_CHANGED = 1', file=open('navindex/kernels/compiler/entry.py', 'a'))"
    assert package.run(f"import sys; sys.frozen = True; {edit}; {CALL}") == ("1 True", True)
    assert not list(package.cache.glob("*.kernel"))


def test_a_file_that_is_damaged_or_renamed_is_not_read(tmp_path):
    store.write(tmp_path, "a.kernel", b"code")
    assert store.read_from(tmp_path, "a.kernel") == b"code"
    stored = (tmp_path / "a.kernel").read_bytes()
    shutil.copy(tmp_path / "a.kernel", tmp_path / "b.kernel")
    (tmp_path / "a.kernel").write_bytes(stored[:-1])
    assert store.read_from(tmp_path, "a.kernel") is store.read_from(tmp_path, "b.kernel") is None


@pytest.mark.slow
def test_a_wheels_kernel_is_loaded_only_for_its_own_source(package):
    assert [package.run(), package.run()] == [("1 False", True), ("1 False", False)]
    prebuilt = package.cache.rename(package.root / "kernels" / "prebuilt")
    (old,) = prebuilt.glob("*.kernel")
    assert package.run() == ("1 False", False)
    package.set_value(22)
    assert package.run() == ("22 False", True)
    (new,) = package.cache.glob("*.kernel")
    new.unlink()
    old.rename(prebuilt / new.name)
    assert package.run() == ("22 False", True)
    loader = package.root / "kernels" / "compiler" / "loader.py"
    loader.write_text(loader.read_text().replace("navindex_constants", "navindex_others"))
    assert package.run() == ("22 False", True)


@pytest.mark.slow
def test_processes_that_start_together_share_a_cache_whose_entry_is_damaged(package):
    package.run()
    (entry,) = package.cache.glob("*.kernel")
    content = entry.read_bytes()
    entry.write_bytes(content[:500] + bytes([content[500] ^ 1]) + content[501:])
    assert [process.communicate()[0] for process in [package.start() for _ in range(3)]] == ["1 False\n"] * 3
    assert list(package.cache.glob("*.kernel")) == [entry]
    assert package.run() == ("1 False", False)


@pytest.mark.slow
def test_the_cache_does_not_depend_on_the_processors_model(package):
    package.run()
    assert package.run(NUMBA_CPU_NAME="some-other-model") == ("1 False", False)


@pytest.mark.slow
def test_numba_without_its_compiler_works_through_workers_and_otherwise_names_the_cause(package):
    no_workers = f"import sys; sys.frozen = True; {CALL}"
    assert "NUMBA_DISABLE_JIT is set" in package.run(no_workers, NUMBA_DISABLE_JIT="1")[0]
    assert package.run(NUMBA_DISABLE_JIT="1") == ("1 False", True)
    package.set_value(22)
    assert package.run(no_workers) == ("22 True", True)


@pytest.mark.slow
def test_a_numba_with_other_internals_works_or_is_named(package):
    renamed = "from numba.core import codegen as c; c.Other = c.JITCodeLibrary; del c.JITCodeLibrary"
    assert package.run(**package.shadow_numba(renamed)) == ("1 False", True)
    broken = package.shadow_numba("from numba.core import registry; del registry.cpu_target")
    assert package.run(**broken) == ("1 False", False)
    package.set_value(22)
    message = package.run(**broken)[0]
    assert "CompileError: numba " in message and "cpu_target" in message and "from a wheel" in message


def test_the_least_recently_used_kernels_and_old_leftovers_are_dropped(tmp_path, monkeypatch):
    monkeypatch.setattr(config, "MAX_CACHE_BYTES", 250)
    days = {"a.kernel": 9, "b.kernel": 3, "c.kernel": 0, "d.tmp": 2, "e.tmp": 0, "f.lock": 2, "notes.txt": 9}
    for name, age in days.items():
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (time.time() - age * 86_400,) * 2)
    store.prune(tmp_path)
    assert sorted(file.name for file in tmp_path.iterdir()) == ["b.kernel", "c.kernel", "e.tmp", "notes.txt"]
