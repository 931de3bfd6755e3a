import pytest

from docstrings import run_examples


@pytest.mark.slow
def test_the_examples_give_what_they_show(inline, tmp_path, monkeypatch):
    assert run_examples("navindex_adapters.dask", tmp_path, monkeypatch) == []
    assert (tmp_path / "ShardedIndex.save" / "backup").is_dir()
