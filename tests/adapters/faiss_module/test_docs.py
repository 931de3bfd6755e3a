import re
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[3] / "docs"


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("page", ["faiss.md", pytest.param("integrations.md", marks=pytest.mark.slow)])
def test_the_examples_print_what_their_comments_say(page, tmp_path, monkeypatch, capsys, undo_install):
    program = "".join(re.findall(r"```python\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL))
    expected = re.findall(r"^print\(.*\)  # (.*)$", program, re.MULTILINE)
    monkeypatch.chdir(tmp_path)
    exec(program, {})
    assert len(expected) > 5 and capsys.readouterr().out.splitlines() == expected
