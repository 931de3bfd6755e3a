"""word2vec's binary format: a line of two counts, then each word, a space and its float32 values."""

import re
from pathlib import Path

import numpy as np

from navindex.checks import MAX_DIMENSION
from navindex.formats.lines import find_encoding, open_bytes
from navindex.formats.names import describe_columns, pick_columns, pick_ids
from navindex.formats.reading import Options, Reading

_COUNTS = re.compile(rb"(\d{1,18}) (\d{1,18}) ?\r?\n")
_TEXT_VALUE = re.compile(rb"[-+.,\de]+|nan|-?inf", re.IGNORECASE)
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")
_LONGEST_WORD = 4096  # Bytes. word2vec's own limit is 100, and phrases from other tools are far shorter than this.
_CHUNK_BYTES = 1 << 21  # A line of the widest vector, written as text, fits.
_VALUE = np.dtype("<f4")


def is_word2vec(file: Path) -> bool:
    """Whether the counts are followed by bytes, and not by numbers in text."""
    with open_bytes(file) as stream:
        if not (counts := _COUNTS.fullmatch(stream.readline(_LONGEST_WORD))):
            return False
        start = stream.read(_CHUNK_BYTES)
    d = int(counts[2])
    cells = start.lstrip(b"\r\n").partition(b"\n")[0].split()
    if len(cells) > 1 and all(map(_TEXT_VALUE.fullmatch, cells[1:] if len(cells) <= d else cells[-d:])):
        return False
    values = start.partition(b" ")[2][:_LONGEST_WORD]
    # The last character may be cut in two.
    return _CONTROL.search(values) is not None or "\ufffd" in values.decode(errors="replace")[:-1]


def read_word2vec(file: Path, options: Options) -> Reading:
    words, vectors = _read_entries(file, options.encoding)
    names = ["word"] + [""] * vectors.shape[1]
    ids = pick_ids(options.ids, names)
    chosen = list(range(1, len(names))) if options.columns is None else pick_columns(options.columns, names)
    if 0 in chosen or ids:
        raise ValueError("column 0 holds the words, which can be ids, and the others hold the vector")
    if options.columns is not None:
        vectors = vectors[:, np.subtract(chosen, 1)]
    columns, left_out = describe_columns(names, chosen, ids)
    return Reading(vectors, f"{columns} of binary word2vec", left_out, None if ids is None else words)


def _read_entries(file: Path, encoding: str | None) -> tuple[list[str], np.ndarray]:
    decode = find_encoding(encoding).codec_info.decode
    words = []
    values = bytearray()  # It grows with what is read, so a false count allocates nothing.
    with open_bytes(file) as stream:
        count, d = map(int, stream.readline().split())
        if not 1 <= d <= MAX_DIMENSION:
            raise ValueError(f"line 1 claims {d:,} values a word; expected 1 to {MAX_DIMENSION:,}")
        size = d * _VALUE.itemsize
        buffer = b""
        start = 0
        for row in range(count):
            if len(buffer) - start <= _LONGEST_WORD + size:
                buffer = buffer[start:] + stream.read(_CHUNK_BYTES)
                start = 0
            space = buffer.find(b" ", start, start + _LONGEST_WORD)
            if space < 0 or space + size >= len(buffer):
                raise ValueError(
                    f"line 1 claims {count:,} words of {d} float32 values, but it holds only {row:,} whole"
                )
            word = buffer[start:space].lstrip(b"\r\n")  # Some writers end each row with a line break.
            if _CONTROL.search(word):
                raise ValueError(f"row {row} starts with no word, so the rows do not have {d} float32 values each")
            words.append(decode(word, "surrogateescape")[0])
            start = space + 1 + size
            values += buffer[space + 1 : start]
        if (buffer[start:] + stream.read(_CHUNK_BYTES)).strip():
            raise ValueError(f"line 1 claims {count:,} words of {d} float32 values, but more follows them")
    return words, np.frombuffer(values, _VALUE).reshape(count, d)
