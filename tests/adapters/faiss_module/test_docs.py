import doctest
import importlib
import re
from pathlib import Path

import numpy as np
import pytest

DOCS = Path(__file__).parents[3] / "docs" / "recipes"


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("page", ["faiss.md", pytest.param("integrations.md", marks=pytest.mark.slow)])
def test_the_examples_print_what_their_comments_say(page, tmp_path, monkeypatch, capsys, undo_install):
    program = "".join(re.findall(r"```python\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL))
    expected = re.findall(r"^print\(.*\)  # (.*)$", program, re.MULTILINE)
    monkeypatch.chdir(tmp_path)
    exec(program, {})
    assert len(expected) > 5 and capsys.readouterr().out.splitlines() == expected


def test_the_examples_in_the_docstrings_give_what_they_show(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = ("base", "convert", "files", "flat", "functions", "id_map")
    modules = [importlib.import_module(f"navindex_adapters.faiss.{name}") for name in names]
    outcomes = [doctest.testmod(module, globs={"np": np}) for module in modules]
    assert all(outcome.attempted and not outcome.failed for outcome in outcomes)
