"""The files of vectors that a command is given, and its account of them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from navindex.checks import as_rows
from navindex.cli.program import about, say
from navindex.formats.reader import array_names, read_file
from navindex.formats.reading import Options, Reading
from navindex.formats.sources import opened, source_name


@contextmanager
def input_file(path: Path) -> Iterator[Path]:
    """A path from which `path`'s contents can be read more than once. Every error names the source."""
    with about(source_name(path)), opened(path) as file:
        yield file


def read_queries(file: Path, options: Options, keys: Sequence[str], d: int) -> Reading:
    """Valid queries of `d` values. Without a key among the options, the first of `keys` that the file has is read."""
    if options.key is None:
        names = array_names(file)
        options = options._replace(key=next((key for key in keys if key in names), None))
    reading = read_file(file, options)
    if (width := reading.vectors.shape[1]) != d:
        hint = f"; they were read from {reading.origin}, and --columns chooses others" if width > d else ""
        raise ValueError(f"its vectors have {width} values, but the index's have {d}{hint}")
    return reading._replace(vectors=as_rows(reading.vectors, "queries"))


def say_origin(reading: Reading) -> None:
    say(f"  read from {reading.origin}")
    if reading.left_out:
        say(f"  left out: {'; '.join(reading.left_out)}")
