"""Prints users' labels as CSV cells that stay text, in a terminal and in a spreadsheet."""

import argparse
import re
import sys
from collections.abc import Callable
from functools import partial

from navindex.cli.program import printable

LINES_AT_ONCE = 100_000  # A few megabytes of output, so that the first lines come early.
# The start of a spreadsheet formula. One that is already behind apostrophes gets another, so the escape is reversible.
_FORMULA = re.compile(r"'*(\s*[-=+@\uff1d\uff0b\uff0d\uff20]|[\t\r\n])")
_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?")
_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]|^ | $')


def add_label_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--raw-labels",
        action="store_true",
        help="print labels and names unchanged, for programs; a spreadsheet may then run them as formulas",
    )


def start_csv(header: str, args: argparse.Namespace) -> Callable[[str], str]:
    """Print the header, and return the function that makes a cell of a label."""
    is_terminal = sys.stdout.isatty()
    if not is_terminal and hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")  # A code page would lose labels.
    print(header)
    return partial(_cell, is_terminal=is_terminal, is_raw=args.raw_labels)


def _cell(label: str, is_terminal: bool, is_raw: bool) -> str:
    """Escape a label as one CSV cell that a terminal will not execute, nor a spreadsheet unless `is_raw`."""
    text = printable(label) if is_terminal else label
    if not is_raw and _FORMULA.match(text) and not _NEGATIVE_NUMBER.fullmatch(text):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
