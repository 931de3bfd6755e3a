"""Reads the files of vectors that a command is given, and reports what was read."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from navindex.checks import as_rows
from navindex.cli.program import about, say
from navindex.formats.names import match_columns, split_numbered
from navindex.formats.reader import array_names, read_file
from navindex.formats.reading import Options, Reading, listed
from navindex.formats.sources import opened, source_name


@contextmanager
def input_file(path: Path) -> Iterator[Path]:
    """Give a path from which the source can be read more than once. Every error names the source."""
    with about(source_name(path)), opened(path) as file:
        yield file


def read_queries(file: Path, options: Options, keys: Sequence[str], d: int, names: Sequence[str] | None) -> Reading:
    """Read and check queries for an index of `d` dimensions that was built from the columns `names`, if known.

    Without a key among the options, the first of `keys` that the file has is read.
    """
    if options.key is None:
        arrays = array_names(file)
        options = options._replace(key=next((key for key in keys if key in arrays), None))
    reading = read_file(file, options)
    if (width := reading.vectors.shape[1]) != d:
        hint = f"; they were read from {reading.origin}, and --columns chooses others" if width > d else ""
        raise ValueError(f"its vectors have {width} values, but the index's have {d}{hint}")
    if names and (own_names := column_names(reading)):
        reading = _in_order_of_index(reading._replace(names=own_names), names, options)
    return reading._replace(vectors=as_rows(reading.vectors, "queries"))


def column_names(reading: Reading) -> Sequence[str] | None:
    """Return the name of each dimension, if each came from a column with a name of its own."""
    names = [name.encode(errors="backslashreplace").decode() for name in reading.names]  # As an index file keeps them.
    return names if 1 < len(set(names)) == len(names) == reading.vectors.shape[1] else None


def _in_order_of_index(queries: Reading, names: Sequence[str], options: Options) -> Reading:
    """Match the queries' columns to the index's by name. Columns with unrelated names are taken in the file's order."""
    own = sorted(map(str.casefold, queries.names))
    expected = sorted(map(str.casefold, names))
    if own == expected:
        is_order_given = str(options.columns).replace(" ", "") == ",".join(queries.names).replace(" ", "")
        return queries if is_order_given else match_columns(queries, names)
    is_renumbered = all(map(split_numbered, [*own, *expected]))  # Such as f1 to f8 for f0 to f7.
    if options.columns is None and not is_renumbered and set(own) & set(expected):
        raise ValueError(
            f"its columns are {listed(queries.names)}, but the index was built from {listed(names)}; "
            "give them in the index's order with --columns"
        )
    return queries


def say_origin(reading: Reading) -> None:
    say(f"  read from {reading.origin}")
    if reading.left_out:
        say(f"  left out: {'; '.join(reading.left_out)}")
