"""Reads a file, which may be gzipped, as lines of text."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import webencodings

from navindex.formats.reading import UNKNOWN_FORMAT, option

Line = tuple[int, str]  # Its number, from 1, and its text.

MAX_LINE = 1 << 24  # Characters. The widest vector fits, and a file with no line ends is not read whole.
COMMENT_MARKS = ("#", "//", "```")
UNDECODED = "\udc80-\udcff"  # For a regular expression: the characters that stand for bytes that did not decode.
_CHUNK_BYTES = 1 << 16
# A lone NUL is a flaw in a scraped text. Near another, or beside control bytes, it shows that the file is no text.
_BINARY = re.compile(f"\0.?\0|[\x01-\x08{UNDECODED}]")


class NotTextError(ValueError):
    """A file is binary, or is text in an encoding that was not named."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            f"{cause}, so this is {UNKNOWN_FORMAT}. If it is UTF-16 text, set {option('encoding')}; "
            "save UTF-32 as UTF-8"
        )


@contextmanager
def open_bytes(file: Path) -> Iterator[Any]:
    """Open a file as a stream of bytes, which are decompressed if it is gzipped."""
    with file.open("rb") as raw:
        try:
            yield gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(b"\x1f\x8b") else raw
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"it cannot be read as gzip: {error}") from error


def find_encoding(name: str | None) -> Any:
    """Look up an encoding by its name on the web or in Python. None stands for UTF-8."""
    if name is None:
        return webencodings.UTF8
    try:
        if (encoding := webencodings.lookup(name)) is not None:
            return encoding
        "".encode(name)  # Python also has codecs that do not give text, such as "hex".
    except LookupError:
        raise ValueError(f"{option('encoding')} must name a text encoding, such as 'cp1252'; got {name!r}") from None
    return webencodings.Encoding(name, codecs.lookup(name))


def read_chunks(file: Path, encoding: str | None) -> Iterator[str]:
    """Yield a file's text in pieces, with every line end as "\\n".

    A byte-order mark overrides `encoding`. Bytes that do not decode are kept as surrogates, because digits are the same
    in every code page: only a label has to be decoded correctly.
    """
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    with open_bytes(file) as stream:
        pieces = iter(lambda: stream.read(_CHUNK_BYTES), b"")
        try:
            text, _ = webencodings.iter_decode(pieces, find_encoding(encoding), "surrogateescape")
            yield from map(newlines.decode, text)
        except UnicodeError as error:
            raise NotTextError(f"it does not decode ({error})") from error
    yield newlines.decode("", final=True)


def split_lines(chunks: Iterator[str], max_length: float = float("inf")) -> Iterator[Line]:
    """Yield the lines in `chunks`, without their line ends."""
    number = 1
    unfinished = io.StringIO()  # The start of a line that goes on in the next chunk.
    for chunk in chunks:
        *lines, tail = chunk.split("\n")
        if lines:
            lines[0] = unfinished.getvalue() + lines[0]
            yield from enumerate(lines, number)
            number += len(lines)
            unfinished = io.StringIO()
        unfinished.write(tail)
        if unfinished.tell() >= max_length:
            raise ValueError(f"line {number} is longer than {max_length:,} characters")
    if unfinished.tell():
        yield number, unfinished.getvalue()


def read_lines(file: Path, encoding: str | None) -> Iterator[Line]:
    """Yield the lines of a text table."""
    for number, line in split_lines(read_chunks(file, encoding), MAX_LINE):
        content = line.rstrip("\x1a\0")  # DOS's end-of-file mark, and the padding of fixed-size records.
        if "\0" in content and _BINARY.search(content):
            raise NotTextError(f"line {number} has a NUL byte")
        yield number, content.replace("\ufeff", "").replace("\0", "\ufffd")
