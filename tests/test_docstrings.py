"""Every public name has a docstring that names its arguments and has an example that runs."""

import runpy
from pathlib import Path

import pytest

import navindex
from docstrings import omissions, public_objects, run_examples
from indexes import built
from oracle import gaussian

DOCS = Path(__file__).parents[1] / "docs"
LIBRARY = ["navindex", "navindex.constructions", "navindex.formats", "navindex.methods"]
ADAPTERS = [pytest.param(f"navindex_adapters.{name}", marks=pytest.mark.slow) for name in ("langchain", "sklearn")]


@pytest.mark.parametrize("module", [*LIBRARY, *ADAPTERS, "navindex_adapters.dask"])
def test_every_public_name_lists_its_arguments_and_has_an_example(module):
    assert {name: missing for name, value, _ in public_objects(module) if (missing := omissions(value))} == {}


def test_an_omission_is_noticed():
    def search(q, k):
        """Search.

        Parameters
        ----------
        q : array_like
            The queries, of which each gets k hits.
        """

    assert omissions(search) == ["k", "Examples"]


@pytest.mark.parametrize("module", [*LIBRARY, *ADAPTERS])  # Those of the Dask adapter are run beside its fixtures.
def test_the_examples_give_what_they_show(module, tmp_path, monkeypatch):
    assert run_examples(module, tmp_path, monkeypatch) == []
    assert any(tmp_path.iterdir())


def test_the_docstring_of_info_has_every_key():
    facts = built(gaussian(50, 3)).info()
    assert "nodes" in facts
    assert [key for key in facts if f"`{key}`" not in navindex.NavigableIndex.info.__doc__] == []


@pytest.mark.slow
def test_the_reference_is_what_the_docstrings_give():
    rendered = runpy.run_path(str(DOCS / "make_reference.py"))["render_reference"]()
    assert (DOCS / "reference.md").read_text(encoding="utf-8") == rendered, "run `make reference`"
