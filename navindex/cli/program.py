"""What every command shares: parsing, exit statuses, one-line errors, and the options for vector files."""

import argparse
import json
import os
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import navindex
from navindex.errors import CompileError

FAILED = 2
INTERRUPTED = 130  # 128 + SIGINT, as a shell reports it.
PIPE_CLOSED = 141  # 128 + SIGPIPE


def run_program(name: str, purpose: str, commands: Mapping[str, ModuleType], argv: Sequence[str] | None) -> int:
    """Run the command that `argv` names. A command is a module with `add_arguments(parser)` and `run(args) -> int`."""
    parser = argparse.ArgumentParser(prog=name, description=purpose)
    parser.add_argument("--version", action="version", version=f"{name} {navindex.__version__}")
    choices = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for word, module in commands.items():
        text = module.__doc__ or ""
        layout = argparse.RawDescriptionHelpFormatter
        module.add_arguments(
            choices.add_parser(word, help=text.split("\n")[0], description=text, formatter_class=layout)
        )
    args = parser.parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # A console's code page may lack α.
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"{name}: note: {_one_line(message)}")
            status = commands[args.command].run(args)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes once more as it exits.
        return PIPE_CLOSED
    except KeyboardInterrupt:
        say(f"{name}: interrupted")
        return INTERRUPTED
    except (OSError, ValueError, TypeError, ImportError, MemoryError, CompileError) as error:
        named = isinstance(error, OSError) and error.filename is not None
        cause = f"{error.filename}: {error.strerror}" if named else str(error) or "out of memory"  # type: ignore[union-attr]
        say(f"{name}: error: {_one_line(cause)}")
        return FAILED
    return status


def _one_line(message: object) -> str:
    return printable(" ".join(str(message).split("\n")))


def printable(text: str) -> str:
    """Spell out control characters, so that a name from a file cannot send escape codes to the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def say(message: str) -> None:
    """Report progress on standard error."""
    print(printable(message), file=sys.stderr, flush=True)


@contextmanager
def about(path: object) -> Iterator[None]:
    """Make an error name the file that it is about."""
    try:
        yield
    except (ValueError, TypeError, ImportError, MemoryError) as error:
        if str(path) in str(error):
            raise
        raise ValueError(f"{path}: {str(error) or 'out of memory'}") from error


def positive(text: str) -> int:
    """Parse an option's value as a whole number above 0."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number above 0, got {text!r}")
    return int(text)


def add_file_options(parser: argparse.ArgumentParser, default_key: str = "train") -> None:
    """Add the options of `read_vectors` to a command."""
    group = parser.add_argument_group("how to read a file that is ambiguous")
    group.add_argument("--key", help=f"the array in HDF5, npz or safetensors (default: {default_key}, or the only one)")
    group.add_argument("--columns", help="the vector's columns: names, positions from 0 or slices, as in x,y or 0:128")
    group.add_argument("--header", action=argparse.BooleanOptionalAction, help="whether text has a line of names")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark in text: . or ,")
    group.add_argument("--encoding", help="of text with no byte-order mark, such as cp1252 (default: UTF-8)")


def file_options(args: argparse.Namespace) -> dict[str, Any]:
    """Collect the keyword arguments of `read_vectors`."""
    return {name: getattr(args, name) for name in ("key", "columns", "header", "decimal", "encoding")}


def print_facts(facts: Mapping[str, Any], as_json: bool) -> None:
    """Print facts as a table of two columns, or as one JSON object."""
    if as_json:
        print(json.dumps(facts, indent=2))
        return
    width = max(map(len, facts))
    for name, value in facts.items():
        shown = {True: "yes", False: "no"}[value] if isinstance(value, bool) else value
        print(f"{name.replace('_', ' '):{width}}  {f'{shown:.6g}' if isinstance(shown, float) else shown}")
