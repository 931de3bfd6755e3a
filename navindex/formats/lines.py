"""A file as lines of text, however it was encoded or compressed."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

Line = tuple[int, str]

MAX_LINE = 1 << 24  # Room for the widest vector; a file with no line ends is not read whole.
COMMENT_MARKS = ("#", "//", "```")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_BINARY = re.compile(r"\0\0|[\x01-\x08\udc80-\udcff]")  # A NUL with none of these is a flaw in a scraped text.
_ENCODING_SAMPLE = 4096  # Bytes: one page, which shows the zeros of UTF-16.
_LOPSIDED = 8  # Digits in UTF-16 have a zero in every other byte; binary data has zeros in odd and even bytes alike.


@contextmanager
def open_bytes(file: Path) -> Iterator[Any]:
    """The file's bytes, unpacked if it is gzipped."""
    with file.open("rb") as raw:
        try:
            yield gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(b"\x1f\x8b") else raw
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"it cannot be read as gzip: {error}") from error


@contextmanager
def open_text(file: Path) -> Iterator[TextIO]:
    """Digits are the same in every code page. Other bytes that are not UTF-8 are kept as surrogates, for labels."""
    with open_bytes(file) as stream:
        encoding = _encoding(stream.read(_ENCODING_SAMPLE))
        stream.seek(0)
        with io.TextIOWrapper(stream, encoding, "surrogateescape" if "utf-8" in encoding else "replace") as text:
            yield text


def read_lines(file: Path) -> Iterator[Line]:
    """Each line with its number."""
    with open_text(file) as text:
        for number, line in enumerate(iter(lambda: text.readline(MAX_LINE), ""), 1):
            if len(line) == MAX_LINE:
                raise ValueError(f"line {number} is longer than {MAX_LINE:,} characters")
            if "\0" in (content := line.rstrip("\n\x1a\0")) and _BINARY.search(content):
                raise ValueError(
                    f"line {number} has a NUL byte; a binary format with no signature, such as fvecs or fbin, "
                    "must be a file with that suffix"
                )
            yield number, content.replace("\ufeff", "").replace("\0", "\ufffd")


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even = start[::2].count(0)
    odd = start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > _LOPSIDED * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"
