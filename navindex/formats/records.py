"""Reads JSON and JSON Lines: a matrix, records, columns, or a mapping from labels to vectors."""

import functools
import io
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
    Choice,
    Kind,
    choose_columns,
    flat_list,
    looks_like_embedding,
    object_column,
    passed_over_error,
)
from navindex.formats.lines import COMMENT_MARKS, Line, read_chunks, split_lines
from navindex.formats.matrix import ParsedRows, read_matrix
from navindex.formats.names import (
    describe_columns,
    is_embedding_value_name,
    is_id_or_hash_name,
    is_label_name,
    is_vector_name,
    pick_columns,
    pick_ids,
)
from navindex.formats.reading import Options, Reading, counted, listed
from navindex.formats.values import FLOAT32_MAX, checked_number, is_number, parse_vector

_SAMPLE_CHUNKS = 16  # About a megabyte, which reaches past any comments and a table's first cell.
_MAX_RECORD_FIELDS = 16  # An object with more keys than this is a vocabulary, where "vector" is only a word.
_SPACE_OR_COMMENTS = re.compile(rf"(?:[\s\x1a\ufeff]+|(?:{'|'.join(COMMENT_MARKS)}).*)*+")
# Lines that are flat lists are read as text, which allows them commas and other flaws.
_START = re.compile(r'\{\s*"|\[\s*(\{\s*"|\[\s*[-\d\["NnI]|(null|"[^"]*"|\d+)\s*,\s*\[)|\[ *\n\s*[-\d]')
_DECODER = json.JSONDecoder()
_BARE_LIST = ""  # The name of the one field of a record that is a bare list.


class Record(NamedTuple):
    place: str  # Such as "line 3".
    fields: dict[str, Any]  # Nested ones have dotted names.


def is_json(file: Path, encoding: str | None) -> bool:
    """Whether a file starts with a JSON value that is more than the first cell of a text table."""
    text = "".join(itertools.islice(read_chunks(file, encoding), _SAMPLE_CHUNKS))
    if not _START.match(text, start := _skip_space(text, 0)):
        return False
    try:
        end = _DECODER.raw_decode(text, start)[1]
    except (ValueError, RecursionError):
        return True
    following = text[end:].partition("\n")[0].strip(" \t,\x1a")
    return not following or following[0] in "{[/#"


def read_json(file: Path, options: Options) -> Reading:
    comments: list[int] = []
    try:
        reading = _read_records(_records(_documents(file, options.encoding, comments)), options)
    except RecursionError:
        raise ValueError("its JSON is nested too deeply") from None
    return reading._replace(left_out=[*reading.left_out, *[f"{counted('line', comments)} (comment)"] * bool(comments)])


def _read_records(records: Iterator[Record], options: Options) -> Reading:
    sample = list(itertools.islice(records, SAMPLE_ROWS))
    names = list(dict.fromkeys(name for record in sample for name in record.fields))
    if not names:
        raise ValueError("it holds no vectors")
    records = itertools.chain(sample, records)
    if names == [_BARE_LIST]:
        return read_matrix(_vectors(records, names, None)[0], "JSON lists", options)
    ids = pick_ids(options.ids, names)
    if options.columns is not None:
        chosen = pick_columns(options.columns, names)
    else:
        cells = {at: [record.fields.get(name) for record in sample] for at, name in enumerate(names) if at != ids}
        columns = {at: object_column(names[at], column) for at, column in cells.items()}
        choice = choose_columns(columns)
        if not (chosen := choice.positions):
            raise ValueError(f"{sample[0].place}: none of its fields ({listed(names)}) holds vectors")
        filled = {names[at] for at, column in cells.items() if any(cell is not None for cell in column)}
        used = {names[at] for at in [*chosen, ids] if at is not None}
        is_numbers = columns[chosen[0]].kind is Kind.NUMBER
        if is_numbers or not choice.is_named:
            records = _check_other_fields(records, choice, used, filled if is_numbers else None, sample[0].place)
    vector_names = [names[at] for at in chosen]
    vectors, found = _vectors(records, vector_names, None if ids is None else names[ids])
    read, left_out = describe_columns(names, chosen, ids)
    return Reading(vectors, f"{read} of JSON", left_out, None if ids is None else found, vector_names)


def _check_other_fields(
    records: Iterator[Record], choice: Choice, used: set[str], sampled: set[str] | None, first_place: str
) -> Iterator[Record]:
    """Pass the records on, and refuse one with a field that would have changed the choice had it come earlier.

    `used` are the fields that are read. Where the vector is made of one number a field, `sampled` are the fields that
    had a value in the first records.
    """
    is_id = functools.cache(is_id_or_hash_name)
    is_vector = functools.cache(is_vector_name)

    def is_rival(name: str, value: Any) -> bool:
        is_new_number = sampled is not None and name not in sampled and type(value) in (int, float)
        if choice.is_named:
            return is_new_number and is_embedding_value_name(name)
        if is_vector(name):
            return _is_embedding(name, value)
        is_coordinate = is_new_number and not is_label_name(name)
        return not is_id(name) and (is_coordinate or looks_like_embedding(name, value, choice.width))

    for record in records:
        for name, value in record.fields.items():
            if name not in used and value is not None and is_rival(name, value):
                raise passed_over_error(name, record.place, first_place)
        yield record


def _vectors(records: Iterator[Record], names: list[str], id_name: str | None) -> tuple[np.ndarray, list[Any]]:
    vectors = ParsedRows()
    ids = []
    for place, fields in records:
        parts = []
        for name in names:
            try:
                parts.append(_numbers(fields.get(name)))
            except ValueError as error:
                raise ValueError(f"{place}: {f'`{name}`' if name else 'the vector'} {error}") from None
        vector = np.concatenate(parts)
        if vectors.width not in (0, len(vector)):
            raise ValueError(f"{place} has {len(vector)} values, but the first row has {vectors.width}")
        vectors.append(vector)
        if id_name is not None:
            ids.append(fields.get(id_name))
    return vectors.to_array(), ids


def _numbers(value: Any) -> np.ndarray:
    """Convert a number or a vector to an array. The caller puts the field's name before an error."""
    if value is None:
        raise ValueError("is missing")
    if isinstance(value, str):
        return np.array([checked_number(value, ".")]) if is_number(value) else parse_vector(value)
    items = flat_list(value) or [value]
    if set(map(type, items)) <= {int, float}:
        with suppress(OverflowError):
            if (np.abs(numbers := np.array(items, np.float64)) <= FLOAT32_MAX).all():
                return numbers
    return parse_vector(json.dumps(value))  # It reads numbers in quotes, and names any fault.


def _skip_space(text: str, start: int) -> int:
    return skipped.end() if (skipped := _SPACE_OR_COMMENTS.match(text, start)) else start


def _documents(file: Path, encoding: str | None, comments: list[int]) -> Iterator[tuple[int, Any]]:
    """Yield each top-level JSON value with its line number, and append the numbers of comment lines to `comments`.

    JSON Lines is read a line at a time. At the first value that spans several lines, the rest is read whole.
    """
    lines = split_lines(read_chunks(file, encoding))
    for line, text in lines:
        if text.lstrip().startswith(COMMENT_MARKS):
            comments.append(line)
            continue
        position = _skip_space(text, 0)
        while position < len(text):
            try:
                value, end = _DECODER.raw_decode(text, position)
            except json.JSONDecodeError as error:
                if error.pos >= len(text.rstrip()) and (rest := _join_lines(lines)):
                    text += rest
                    continue
                fault = line + text.count("\n", position, error.pos)
                begun = f", in what begins on line {line}" if fault > line else ""
                raise ValueError(
                    f"line {fault}, character {error.colno} is not valid JSON{begun}: {error.msg}"
                ) from None
            yield line, value
            following = _skip_space(text, end + text.startswith(",", end))
            line += text.count("\n", position, following)
            position = following


def _join_lines(lines: Iterator[Line]) -> str:
    """Join lines without a list of them, since indented JSON has a line for each number."""
    joined = io.StringIO()
    joined.writelines(f"\n{text}" for _, text in lines)
    return joined.getvalue()


def _records(documents: Iterator[tuple[int, Any]]) -> Iterator[Record]:
    first = list(itertools.islice(documents, 2))
    if len(first) == 1:
        for position, row in enumerate(_rows(first[0][1])):
            yield from (Record(f"row {position}", fields) for fields in _flat_records(row))
        return
    for line, value in itertools.chain(first, documents):
        yield from (Record(f"line {line}", fields) for fields in _flat_records(value))


def _rows(document: Any) -> list[Any]:
    """Find the rows of a file that is one JSON value."""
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
    is_record = len(document) <= _MAX_RECORD_FIELDS and any(map(is_vector_name, document))
    if vectors := _mapping_of_vectors(document, is_record):
        # Other objects with the same labels are further columns, as in pandas' default layout and LlamaIndex's store.
        columns = {name: item for name, item in document.items() if isinstance(item, dict) and item.keys() & vectors}
        labels = dict.fromkeys(itertools.chain(vectors, *columns.values()))
        return [{"key": label} | {name: column.get(label) for name, column in columns.items()} for label in labels]
    stores = [item for item in values if isinstance(item, dict) and _mapping_of_vectors(item, has_vector_name=True)]
    if len(stores) == 1 and not is_record:
        return _rows(stores[0])
    if len(values) > 1 and all(isinstance(value, dict) and value for value in values) and not is_record:
        if not any(map(_is_vector, _flattened(values[0]).values())):
            raise ValueError("its inner objects may be rows or columns; save records, as orient='records' does")
        return [{"key": key} | value for key, value in document.items()]
    if not is_record and any(map(_is_vector, values)) and all(_is_vector(value) or not value for value in values):
        return [{"key": key, "vector": value} for key, value in document.items()]
    return [document]


def _mapping_of_vectors(document: dict[str, Any], has_vector_name: bool) -> dict[str, Any] | None:
    """Find the object in `document` that maps labels to vectors, as in {"model": "m", "embeddings": {"cat": [...]}}."""
    if any(_is_vector(item) or _is_batch(item) for item in document.values()):
        return None
    objects = {name: item for name, item in document.items() if isinstance(item, dict) and not _is_sparse(item)}
    has_only_objects = len(objects) == len(document)
    for name, item in objects.items():
        labels = [label for label, value in item.items() if _is_vector(value)]
        if has_vector_name:
            # pandas may have saved each vector as a string. "embedding.values" is one record's field, and no label.
            keys = labels or (item if has_only_objects else [])
            is_found = is_vector_name(name) and not all(is_vector_name(f"{name}.{key}") for key in keys)
        elif has_only_objects and len(objects) > 1:  # Rows by label look the same, but for pandas' row numbers.
            is_found = bool(labels) and all(map(str.isdecimal, item))
        else:
            is_found = 1 < len(labels) == len(item) and any(float in map(type, item[label]) for label in labels)
        if is_found:
            return item
    return None


def _flat_records(value: Any) -> Iterator[dict[str, Any]]:
    """Yield a row's fields. A row that wraps others, as an API response does, yields each with its own fields added."""
    if isinstance(value, list) and not _is_vector(value) and _is_tuple(value):
        value = {str(position): item for position, item in enumerate(value)}
    if not isinstance(value, dict):
        yield {} if value is None else {_BARE_LIST: value}
        return
    fields = _flattened(value)
    batches = [name for name, item in fields.items() if _is_batch(item)]
    if not batches or any(
        _is_vector(item) and name not in batches
        for name, item in fields.items()
        if is_vector_name(name) or (_is_vector(item) and float in map(type, item))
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
        if isinstance(value, dict) and not _is_sparse(value):
            flat |= _flattened(value, f"{prefix}{name}.")
        else:
            flat[prefix + name] = value
    return flat


def _is_sparse(fields: dict[str, Any]) -> bool:
    """Whether an object is a sparse vector, whose values must not pass for a dense one."""
    return "indices" in fields and len(fields) <= _MAX_RECORD_FIELDS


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
    return any(_is_vector(item) or (isinstance(item, dict) and _has_vector(item)) for item in value[:SAMPLE_ROWS])


def _has_vector(fields: dict[str, Any]) -> bool:
    return any(_is_vector(value) or _is_embedding(name, value) for name, value in _flattened(fields).items())


def _is_embedding(name: str, value: Any) -> bool:
    """Whether a field has an embedding's name, and holds more than a number or a short label."""
    return is_vector_name(name) and object_column(name, [value]).kind not in (Kind.OTHER, Kind.NUMBER)
