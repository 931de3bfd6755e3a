"""JSON and JSON Lines: a matrix, records, columns, or a mapping from labels to vectors."""

import itertools
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from navindex.formats.columns import (
    SAMPLE_ROWS,
    Holds,
    account,
    choose_columns,
    flat_list,
    names_a_vector,
    note_strangers,
    object_column,
    pick_columns,
    pick_ids,
)
from navindex.formats.lines import COMMENT_MARKS, open_text
from navindex.formats.matrix import table_of
from navindex.formats.reading import Options, Reading, counted, listed
from navindex.formats.values import LARGEST, checked_number, is_number, parse_vector

_SNIFFED = 1 << 20  # Characters: past any comments, and to the end of a first cell that is JSON.
_FEW_FIELDS = 16  # An object with more keys than a record has is a vocabulary, where "vector" is only a word.
_FILLER = re.compile(rf"(?:[\s\x1a\ufeff]+|(?:{'|'.join(COMMENT_MARKS)}).*)*+")
# Lines that are flat lists are read as text, which allows them commas and other flaws.
_START = re.compile(r'\{\s*"|\[\s*(\{\s*"|\[\s*[-\d\["NnI]|(null|"[^"]*"|\d+)\s*,\s*\[)|\[ *\n\s*[-\d]')
_DECODER = json.JSONDecoder()
_ROW = ""  # The name of the one field of a record that is a bare list.


class Record(NamedTuple):
    place: str  # Such as "line 3".
    fields: dict[str, Any]  # Nested ones have dotted names.


def is_json(file: Path) -> bool:
    with open_text(file) as stream:
        text = stream.read(_SNIFFED)
    if not _START.match(text, start := _skip_filler(text, 0)):
        return False
    try:
        end = _DECODER.raw_decode(text, start)[1]
    except (ValueError, RecursionError):
        return True
    following = text[end:].partition("\n")[0].strip(" \t,\x1a")
    return not following or following[0] in "{[/#"  # Else it is a table's first cell.


def read_json(file: Path, options: Options) -> Reading:
    comments: list[int] = []
    try:
        reading = _read_records(_records(_documents(file, comments)), options)
    except RecursionError:
        raise ValueError("its JSON is nested too deeply") from None
    return reading._replace(left_out=[*reading.left_out, *[f"{counted('line', comments)} (comment)"] * bool(comments)])


def _read_records(records: Iterator[Record], options: Options) -> Reading:
    sample = list(itertools.islice(records, SAMPLE_ROWS))
    names = list(dict.fromkeys(name for record in sample for name in record.fields))
    if not names:
        raise ValueError("it holds no vectors")
    if names == [_ROW]:
        return table_of(_vectors(itertools.chain(sample, records), names, None)[0], "JSON lists", options)
    ids = pick_ids(options.ids, names)
    if options.columns is not None:
        chosen = pick_columns(options.columns, names)
    else:
        columns = {
            at: object_column(name, [record.fields.get(name) for record in sample])
            for at, name in enumerate(names)
            if at != ids
        }
        if not (chosen := choose_columns(columns)):
            raise ValueError(f"none of its fields ({listed(names)}) holds vectors")
        if columns[chosen[0]].holds is Holds.NUMBER:
            note_strangers(chosen, columns)
    vectors, found = _vectors(
        itertools.chain(sample, records), [names[at] for at in chosen], None if ids is None else names[ids]
    )
    read, left_out = account(names, chosen, ids)
    return Reading(vectors, f"{read} of JSON", left_out, None if ids is None else found)


def _vectors(records: Iterator[Record], names: list[str], id_name: str | None) -> tuple[np.ndarray, list[Any]]:
    values = bytearray()
    ids = []
    d = None
    for place, fields in records:
        start = len(values)
        for name in names:
            try:
                values += _numbers(fields.get(name)).tobytes()
            except ValueError as error:
                raise ValueError(f"{place}: {f'`{name}`' if name else 'the vector'} {error}") from None
        width = (len(values) - start) // np.dtype(np.float32).itemsize
        if width != (d := d or width):
            raise ValueError(f"{place} has {width} values, but the first row has {d}")
        if id_name is not None:
            ids.append(fields.get(id_name))
    return np.frombuffer(values, np.float32).reshape(-1, d or 1), ids


def _numbers(value: Any) -> np.ndarray:
    """A number or a vector. An error's text goes on from the field's name."""
    if value is None:
        raise ValueError("is missing")
    if isinstance(value, str):
        return np.array([checked_number(value, ".")], np.float32) if is_number(value) else parse_vector(value)
    items = flat_list(value) or [value]
    if set(map(type, items)) <= {int, float}:
        with suppress(OverflowError):
            if (np.abs(numbers := np.array(items, np.float64)) <= LARGEST).all():
                return numbers.astype(np.float32)
    return parse_vector(json.dumps(value))  # Numbers in quotes, or a fault for it to name.


def _skip_filler(text: str, start: int) -> int:
    return filler.end() if (filler := _FILLER.match(text, start)) else start


def _documents(file: Path, comments: list[int]) -> Iterator[tuple[int, Any]]:
    """Each value at the top of the file, with its line. Only a value of several lines makes the rest be read whole."""
    with open_text(file) as stream:
        for line, text in enumerate(stream, 1):
            if text.lstrip().startswith(COMMENT_MARKS):
                comments.append(line)
                continue
            position = _skip_filler(text, 0)
            while position < len(text):
                try:
                    value, end = _DECODER.raw_decode(text, position)
                except json.JSONDecodeError as error:
                    if error.pos >= len(text.rstrip()) and (rest := stream.read()):
                        text += rest
                        continue
                    fault = line + text.count("\n", position, error.pos)
                    begun = f", in what begins on line {line}" if fault > line else ""
                    raise ValueError(
                        f"line {fault}, character {error.colno} is not valid JSON{begun}: {error.msg}"
                    ) from None
                yield line, value
                following = _skip_filler(text, end + text.startswith(",", end))
                line += text.count("\n", position, following)
                position = following


def _records(documents: Iterator[tuple[int, Any]]) -> Iterator[Record]:
    first = list(itertools.islice(documents, 2))
    if len(first) == 1:
        for position, row in enumerate(_rows(first[0][1])):
            yield from (Record(f"row {position}", fields) for fields in _flat_records(row))
        return
    for line, value in itertools.chain(first, documents):
        yield from (Record(f"line {line}", fields) for fields in _flat_records(value))


def _rows(document: Any) -> list[Any]:
    """The rows of a file that is one value."""
    if not isinstance(document, dict):
        is_table = isinstance(document, list) and all(isinstance(row, list | dict | None) for row in document)
        return document if is_table else [document]
    if isinstance(document.get("columns"), list) and _is_matrix(document.get("data")):  # pandas' "split".
        names = ["index", *map(str, document["columns"])]
        index = document.get("index") or itertools.count()
        return [
            dict(zip(names, [label, *row], strict=False)) for label, row in zip(index, document["data"], strict=False)
        ]
    values = list(document.values())
    is_record = len(document) <= _FEW_FIELDS and any(map(names_a_vector, document))
    if all(isinstance(value, dict) and value for value in values) and (is_record or len(values) > 1):
        if is_record or any(
            all(map(_is_vector, value.values())) and value.keys() == values[0].keys() and all(map(str.isdecimal, value))
            for value in values
        ):
            labels = dict.fromkeys(itertools.chain.from_iterable(values))  # pandas' default: each column by row name.
            return [
                {"index": label} | {name: column.get(label) for name, column in document.items()} for label in labels
            ]
        if not any(map(_is_vector, _flattened(values[0]).values())):
            raise ValueError("its inner objects may be rows or columns; save records, as orient='records' does")
        return [{"key": key} | value for key, value in document.items()]
    if not is_record and any(map(_is_vector, values)) and all(_is_vector(value) or not value for value in values):
        return [{"key": key, "vector": value} for key, value in document.items()]
    return [document]


def _flat_records(value: Any) -> Iterator[dict[str, Any]]:
    """A row's fields. A row that wraps others, as a service's response does, gives those, with its own fields added."""
    if isinstance(value, list) and not _is_vector(value) and _is_tuple(value):
        value = {str(position): item for position, item in enumerate(value)}
    if not isinstance(value, dict):
        yield {} if value is None else {_ROW: value}
        return
    fields = _flattened(value)
    batches = [name for name, item in fields.items() if _is_batch(item)]
    if not batches or any(
        _is_vector(item) and name not in batches
        for name, item in fields.items()
        if names_a_vector(name) or (_is_vector(item) and float in map(type, item))
    ):
        yield fields
        return
    count = len(fields[batches[0]])
    if others := [name for name in batches if len(fields[name]) != count]:
        raise ValueError(f"{batches[0]!r} has {count:,} rows, but {others[0]!r} has {len(fields[others[0]]):,}")
    for position in range(count):
        yield _flattened(
            {
                name: item[position] if isinstance(item, list) and len(item) == count else item
                for name, item in fields.items()
            }
        )


def _flattened(fields: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in fields.items():
        # The values of a sparse vector must not pass for a dense one.
        if isinstance(value, dict) and "indices" not in value:
            flat |= _flattened(value, f"{prefix}{name}.")
        else:
            flat[prefix + name] = value
    return flat


def _is_vector(value: Any) -> bool:
    return bool(items := flat_list(value)) and items is not None and type(items[0]) in (int, float)


def _is_tuple(items: list[Any]) -> bool:
    """Whether a list is a record's fields, such as a word and its vector, and not a vector's values in quotes."""
    is_quoted = all(isinstance(item, str) and is_number(item) for item in items)
    return not is_quoted and any(isinstance(item, str | list) for item in items)


def _is_matrix(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(row, list) for row in value)


def _is_batch(value: Any) -> bool:
    """Whether `value` is a list of vectors, or of objects that hold one."""
    if not isinstance(value, list) or not value or (_is_vector(value[:1]) and not isinstance(value[0], list)):
        return False
    return any(
        _is_vector(item) or (isinstance(item, dict) and any(map(_is_vector, _flattened(item).values())))
        for item in value[:SAMPLE_ROWS]
    )
