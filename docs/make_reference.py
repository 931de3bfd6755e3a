"""Writes docs/reference.md from the docstrings of the public names. Run it with `make reference`."""

import re
from pathlib import Path

import griffe
import griffe2md

ROOT = Path(__file__).resolve().parents[1]
MODULES = (
    "navindex",
    "navindex.formats",
    "navindex.methods",
    "navindex.constructions",
    "navindex_adapters.dask",
    "navindex_adapters.langchain",
    "navindex_adapters.sklearn",
)
OPENING = """\
<!-- Generated from the docstrings by `make reference`. Edit those, and not this file. -->

# Reference

Every public name. Modules that are not named here are internal, except the [FAISS drop-in](faiss.md), which follows
FAISS's own reference. [The guide](guide.md) explains how the index behaves, and [the command](cli.md) has its own page.
The examples assume `import numpy as np` and `import navindex`.
"""
STYLE: griffe2md.ConfigDict = {
    "heading_level": 3,
    "members_order": "source",
    "inherited_members": True,  # Only from our own classes, since no other package is loaded.
    "show_if_no_docstring": False,
    "show_bases": False,
    "show_root_full_path": False,
    "show_root_members_full_path": False,
    "show_object_full_path": False,
    "summary": False,
    "line_length": 1000,  # A longer signature would be wrapped only where Black is installed.
}


def render_reference() -> str:
    loader = griffe.GriffeLoader(
        search_paths=[ROOT, ROOT / "adapters"], docstring_parser="numpy", docstring_options={"warnings": False}
    )
    for package in ("navindex", "navindex_adapters"):
        loader.load(package)
    parts = [OPENING]
    for path in MODULES:
        module = loader.modules_collection[path]
        parts.append(f"## {path}\n")
        # The index comes first, and the other names in the order of `__all__`.
        for name in sorted(map(str, module.exports), key=lambda name: name != "NavigableIndex"):
            parts.append(griffe2md.render_object_docs(module[name], STYLE, format_md=True))
    # griffe2md links every type to an anchor, which only a documentation site would have.
    return re.sub(r"\[([^\[\]]+)\]\(#[^)]*\)", r"\1", "\n".join(parts))


if __name__ == "__main__":
    (ROOT / "docs" / "reference.md").write_text(render_reference(), encoding="utf-8")
