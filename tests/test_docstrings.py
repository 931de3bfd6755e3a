"""Every public name has a docstring that names its arguments and has an example that runs."""

import dataclasses
import doctest
import importlib
import inspect
import re
import runpy
from pathlib import Path

import numpy as np
import pytest

import navindex
from indexes import built
from oracle import gaussian

DOCS = Path(__file__).parents[1] / "docs"
LIBRARY = ["navindex", "navindex.constructions", "navindex.formats", "navindex.methods"]
ADAPTERS = [f"navindex_adapters.{name}" for name in ("langchain", "sklearn", "dask")]
each_module = pytest.mark.parametrize(
    "module", [*LIBRARY, *(pytest.param(m, marks=pytest.mark.slow) for m in ADAPTERS)]
)


def public_objects(module_name):
    """(name, object) for the module's functions and classes, and for the methods and properties that those define."""
    module = importlib.import_module(module_name)
    for name in module.__all__:
        if callable(value := getattr(module, name)):
            yield name, value
        for member in vars(value) if inspect.isclass(value) else ():
            content = getattr(value, member, None)
            if not member.startswith("_") and (inspect.isroutine(content) or isinstance(content, property)):
                yield f"{name}.{member}", content


def omissions(value):
    """The parameters or fields that the docstring does not list, and "Examples" if it has none."""
    text = inspect.cleandoc(value.__doc__ or "")
    listed = {
        name.strip("*")
        for names in re.findall(r"^([\w*, ]+?)(?: :.*)?\n {4}", text, re.M)
        for name in names.split(", ")
    }
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
    elif isinstance(value, property) or (inspect.isclass(value) and issubclass(value, Exception)):
        names = []
    else:
        names = [name for name in inspect.signature(value).parameters if name != "self"]
    return [name for name in names if name not in listed] + ([] if ">>> " in text else ["Examples"])


@each_module
def test_every_public_name_lists_its_arguments_and_has_an_example(module):
    assert {name: missing for name, value in public_objects(module) if (missing := omissions(value))} == {}


def test_an_omission_is_noticed():
    def search(q, k):
        """Search.

        Parameters
        ----------
        q : array_like
            The queries, of which each gets k hits.
        """

    assert omissions(search) == ["k", "Examples"]


def run_examples(objects):
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for name, value in objects:
        runner.run(
            doctest.DocTestParser().get_doctest(value.__doc__ or "", {"np": np, "navindex": navindex}, name, None, 0)
        )
    return runner.summarize(verbose=False)


@each_module
def test_the_examples_give_what_they_show(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = run_examples(public_objects(module))
    assert outcome.failed == 0 and outcome.attempted > 0


def test_the_docstring_of_info_has_every_key():
    facts = built(gaussian(50, 3)).info()
    assert "nodes" in facts
    assert [key for key in facts if f"`{key}`" not in navindex.NavigableIndex.info.__doc__] == []


@pytest.mark.slow
def test_the_reference_is_what_the_docstrings_give():
    rendered = runpy.run_path(str(DOCS / "make_reference.py"))["render_reference"]()
    assert (DOCS / "reference.md").read_text(encoding="utf-8") == rendered, "run `make reference`"
