"""Writes docs/reference.md from the docstrings of the public names. Run it with `make reference`."""

import argparse
import re
from pathlib import Path

import griffe
import griffe2md

from navindex.cli import COMMANDS

ROOT = Path(__file__).resolve().parents[1]
MODULES = (
    "navindex",
    "navindex.formats",
    "navindex.methods",
    "navindex.constructions",
    "navindex_adapters.dask",
    "navindex_adapters.faiss",
    "navindex_adapters.langchain",
    "navindex_adapters.sklearn",
)
OPENING = """\
<!-- Generated from the docstrings by `make reference`. Edit those, and not this file. -->

# Reference

Every public name, and [the command](#the-command). Modules that are not named here are internal. [The guide](guide.md)
explains how the index behaves. The examples assume `import numpy as np` and `import navindex`.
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
    parts = []
    for path in MODULES:
        module = loader.modules_collection[path]
        parts.append(f"## {path}\n")
        parts.append(re.sub(r"^(.+)\n-{3,}$", r"### \1\n", module.docstring.value, flags=re.MULTILINE) + "\n")
        names = [] if path == "navindex_adapters.faiss" else module.exports  # Those are in FAISS's reference.
        # The index comes first, and the other names in the order of `__all__`.
        for name in sorted(map(str, names), key=lambda name: name != "NavigableIndex"):
            correct_shared_types(module[name])
            parts.append(griffe2md.render_object_docs(module[name], STYLE, format_md=True))
    # griffe2md links every type to an anchor, which only a documentation site would have.
    library = re.sub(r"\[([^\[\]]+)\]\(#[^)]*\)", r"\1", "\n".join(parts))
    return "\n".join([OPENING, library, "## The command\n", *map(render_command, COMMANDS)])


def correct_shared_types(member: griffe.Object | griffe.Alias) -> None:
    """Where parameters share a line that gives no type, griffe copies the first one's annotation to all of them."""
    signature = getattr(member, "parameters", None) if member.is_function or member.is_class else None
    for section in member.docstring.parsed if member.docstring and signature else ():
        for described in section.value if section.kind is griffe.DocstringSectionKind.parameters else ():
            if described.name in signature and any(described.annotation is each.annotation for each in signature):
                described.annotation = signature[described.name].annotation
    for inner in member.all_members.values() if member.is_class else ():
        correct_shared_types(inner)


def render_command(name: str) -> str:
    """Not `--help` itself, whose layout depends on the terminal and on the version of Python."""
    parser = argparse.ArgumentParser(add_help=False)
    COMMANDS[name].add_arguments(parser)
    lines = [f"### `navindex {name}`\n\n```text\n{COMMANDS[name].__doc__.strip()}\n```\n"]
    for action in parser._actions:
        choices = "|".join(map(str, action.choices or ()))
        value = "" if action.nargs == 0 else action.metavar or choices or action.dest.upper()
        usage = f"{', '.join(action.option_strings)} {value}".strip()
        lines.append(f"- `{usage}`" + (f": {action.help}" if action.help else ""))
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    (ROOT / "docs" / "reference.md").write_text(render_reference(), encoding="utf-8")
