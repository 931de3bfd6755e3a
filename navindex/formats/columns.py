"""Decides which columns of a table make the vector. Text, JSON and Parquet all follow this one rule.

An embedding is never passed over in favour of the numbers beside it, such as token counts. The choice is made on the
first rows. Unless a name settles it, the reader then checks the other columns of every row with
`looks_like_embedding`, because a table that is still being filled may have its first embedding anywhere.
"""

import base64
import enum
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from navindex.formats.names import (
    is_embedding_value_name,
    is_id_or_hash_name,
    is_label_name,
    is_text_name,
    is_vector_name,
    is_vector_prefix,
    mentions_vector,
    split_numbered,
)
from navindex.formats.reading import CHOOSE_COLUMNS, UNKNOWN_FORMAT, counted, listed, option
from navindex.formats.values import is_bracketed, is_failure, is_list, is_missing, is_number, is_whole, list_values

SAMPLE_ROWS = 32  # A column is classified by this many rows, so that a few damaged ones are outvoted.
_MAX_VECTOR_LABEL = 11  # Characters. In a column named "vector", a text this short is a label such as "v17".
_LONG_LIST = 8  # This many numbers in one cell are no place, colour or phone number.
_FLOAT_RANGE = (1e-10, 1e4)  # The magnitudes in an embedding. Four random bytes fall outside them 4 times in 5.
_IMAGE = re.compile(r"b.(\\x89PNG|\\xff\\xd8\\xff|GIF8|RIFF)|iVBORw0KGgo|/9j/|R0lGOD|UklGR")  # Printed, or in base64.
_ENCODED = re.compile(
    rf"(?!{_IMAGE.pattern})"
    r"""(b['"].*\\x|\\+x[0-9a-f]{16}|(0x)?[0-9a-f]{130,}$"""  # Bytes as Python and PostgreSQL print them, and long hex.
    r"|(?=.*[a-z])(?=.*[G-Z])(?=.*\d)[A-Za-z0-9+/_-]{128,}=*$)"  # Long base64, but not a hash or a DNA sequence.
)
_DIMENSION_PREFIX = re.compile(r"((dim|factor)[a-z]*[-_ .]?)?")
_FEATURE_PREFIX = re.compile(r"([defv]|dim|feat[a-z]*)?[-_ .]?")
_BASE64 = re.compile(r"([A-Za-z0-9+/]{4}){3,}([A-Za-z0-9+/]{3}=|[A-Za-z0-9+/]{2}==)?")
_BITS = re.compile(r"0[01]{7,}|[01]{16,}")
_DECIMALS_IN_BRACKETS = re.compile(
    r"(?=.*[\]})]\s*$)[^\[{]{0,40}[\[{].*\d\.\d[\de+-]*[,;\s]+-?\d", re.S
)  # Such as a matrix.
_MANY_DECIMALS = re.compile(rf"(\.\d[\de+-]*+[,;\s]++-?\d++){{{_LONG_LIST - 1}}}")
_SEPARATED_NUMBER = re.compile(r"""[\d.)]['"]?[,;|\s]""")


class Kind(enum.Enum):
    NUMBER = enum.auto()
    LIST = enum.auto()  # A list of numbers, written in the format's own way.
    POSSIBLE_LIST = enum.auto()  # Numbers in a form that a place, a phone number or a shape may have too.
    UNREADABLE = enum.auto()  # It may be a vector, but reading it would need a guess: bytes, base64, bits or a matrix.
    OTHER = enum.auto()


class Column(NamedTuple):
    """What a column's first rows show."""

    name: str
    kind: Kind
    is_whole: bool = False  # No number has a fraction.
    width: float = 1  # The length of a list.


class Choice(NamedTuple):
    """The columns that make the vector, and how strong the evidence for them is."""

    positions: list[int]
    is_named: bool  # The caller chose them, or their names say that they are an embedding.
    width: float = 0  # The length of a chosen list of fractions. A shorter list beside it is no embedding.

    def columns_to_watch(self, names: Sequence[str], ids: int | None) -> dict[int, str]:
        """Find the columns in which no row may pass `looks_like_embedding`, with their names."""
        used = {*self.positions, ids}
        others = () if self.is_named else enumerate(names)
        return {at: name for at, name in others if at not in used and not is_id_or_hash_name(name)}


def text_column(name: str, cells: Sequence[str]) -> Column:
    """Classify a column of text. Under a vector's name, one list is enough to make it a column of lists."""
    filled = [cell for cell in cells if not is_missing(cell)]
    is_named = is_vector_name(name)
    lists = [cell for cell in filled if is_list(cell)]
    if lists and (is_named or 2 * len(lists) >= len(filled)):
        values = list_values(lists[0])
        is_plain = is_bracketed(lists[0]) and lists[0].lstrip().startswith("[")
        return Column(name, Kind.LIST if is_plain else Kind.POSSIBLE_LIST, all(map(is_whole, values)), len(values))
    if is_named and not filled:
        return Column(name, Kind.LIST)
    if mentions_vector(name) and all(map(is_failure, filled)):
        return Column(name, Kind.UNREADABLE)

    def is_unreadable(cell: str) -> bool:
        if is_named and not is_number(cell) and ("emb" in name.lower() or len(cell) > _MAX_VECTOR_LABEL):
            return True
        return bool(_ENCODED.match(cell) or _DECIMALS_IN_BRACKETS.match(cell)) or _is_float_data(cell, 3)

    is_unreadable_column = 2 * sum(map(is_unreadable, filled)) > len(filled) or is_bit_strings(filled)
    return Column(name, Kind.UNREADABLE if is_unreadable_column else Kind.OTHER)


def is_bit_strings(cells: Sequence[str]) -> bool:
    """Whether cells are equally long runs of 0 and 1, which would otherwise pass for numbers."""
    if not cells or any(cell.strip("01") or len(cell) != len(cells[0]) for cell in cells):
        return False
    return any(map(_BITS.fullmatch, cells))


def object_column(name: str, cells: Sequence[Any]) -> Column:
    """Classify a column of Python values, as JSON and Arrow give them."""
    filled = [cell for cell in cells if cell is not None]
    numbers = [cell for cell in filled if type(cell) in (int, float)]
    lists = [flat for cell in filled if (flat := flat_list(cell)) and type(flat[0]) in (int, float)]
    if lists and (is_vector_name(name) or 2 * len(lists) >= len(filled)):
        return Column(name, Kind.LIST, all(type(value) is int for value in lists[0]), len(lists[0]))
    if 2 * len(numbers) > len(filled):
        return Column(name, Kind.NUMBER, all(type(number) is int for number in numbers))
    column = text_column(name, [cell if isinstance(cell, str) else repr(cell) for cell in filled if cell != []])
    nested = (cell for cell in filled if isinstance(cell, list | dict) and column.kind is Kind.OTHER)
    if any(mentions_vector(name) or looks_like_embedding(name, cell, _LONG_LIST) for cell in nested):
        return Column(name, Kind.UNREADABLE)
    return column._replace(kind=Kind.POSSIBLE_LIST) if column.kind is Kind.LIST else column


def bytes_column(name: str, cells: Sequence[bytes]) -> Column:
    """Classify a column of bytes. Packed vectors all have one length."""
    is_packed = len(set(map(len, cells))) <= 1 and not any(_IMAGE.match(repr(cell)) for cell in cells[:1])
    return Column(name, Kind.UNREADABLE if is_packed else Kind.OTHER)


def flat_list(value: Any) -> list[Any] | None:
    """Return `value` if it is a list. A model that is given one text returns a batch, so [[1, 2]] gives [1, 2]."""
    while isinstance(value, list) and len(value) == 1 and isinstance(value[0], list):
        value = value[0]
    return value if isinstance(value, list) else None


def looks_like_embedding(name: str, value: Any, width: float) -> bool:
    """Whether a cell of the column `name`, or anything nested in it, is encoded or has at least `width` numbers.

    It asks for more evidence than `text_column` does, because it sees every row and one match refuses the file.
    """
    if isinstance(value, str):
        if _SEPARATED_NUMBER.search(value) and is_list(value):
            values = list_values(value)
            has_fractions = not all(map(is_whole, values))
            if is_bracketed(value) or mentions_vector(name):
                return len(values) >= max(width, 2 if has_fractions else _LONG_LIST)
            return len(values) >= max(width, _LONG_LIST if has_fractions else 2 * _LONG_LIST)
        is_encoded = _ENCODED.match(value) or _MANY_DECIMALS.search(value) or _is_float_data(value, 2 * _LONG_LIST)
        return bool(is_encoded) and not is_text_name(name)
    if isinstance(value, bytes):
        return _is_float_data(value, 2 * _LONG_LIST)
    if isinstance(value, dict):
        return any(item and (is_vector_name(at) or looks_like_embedding(at, item, width)) for at, item in value.items())
    if not isinstance(value, list | tuple) or not value:
        return False
    if isinstance(value[0], bool):
        return len(value) >= 2 * _LONG_LIST
    start = value[:_LONG_LIST]
    if len(start) == _LONG_LIST and all(isinstance(item, dict) and len(item) == 1 for item in start):
        start = [number for item in start for number in item.values()]  # DynamoDB and MongoDB tag each with its type.
    printed = ", ".join(str(item) for item in start if not isinstance(item, list | dict))
    if len(value) >= width and looks_like_embedding(name, f"[{printed}]", 0):
        return True
    return any(looks_like_embedding(name, item, width) for item in value)


def _is_float_data(cell: str | bytes, min_values: int) -> bool:
    """Whether bytes, or their base64, are float32 values of the size that embeddings have."""
    if len(cell) < 4 * min_values or (isinstance(cell, str) and not _BASE64.fullmatch(cell)):
        return False
    data = base64.b64decode(cell) if isinstance(cell, str) else cell
    if len(data) % 4 or len(data) < 4 * min_values:
        return False
    sizes = np.abs(np.frombuffer(data, "<f4"))
    with np.errstate(invalid="ignore"):
        return bool(sizes.any() and ((sizes == 0) | ((sizes > _FLOAT_RANGE[0]) & (sizes < _FLOAT_RANGE[1]))).all())


def passed_over_error(name: str, place: str, first_place: str) -> ValueError:
    """The error for a cell at `place` that may belong to the vector, in a column that the first rows left out."""
    lacking = f", but {first_place} has nothing like it; complete or remove the rows that lack it, or"
    return ValueError(
        f"{place}: {f'`{name}`' if name else 'a cell'} may belong to the vector"
        f"{';' if place == first_place else lacking} {CHOOSE_COLUMNS}"
    )


def choose_columns(columns: Mapping[int, Column]) -> Choice:
    """Choose the one embedding, or else the numeric columns. `positions` is empty if the table has neither."""
    numbers = [at for at, column in columns.items() if column.kind is Kind.NUMBER and not is_label_name(column.name)]
    lists = _list_columns(columns, len(numbers))
    groups = _embedding_groups(columns, numbers)
    if groups:
        lists = [at for at in lists if is_vector_name(columns[at].name) or _is_list_of_fractions(columns[at])]
    if len(lists) + len(groups) > 1:
        names = _shown([*lists, *(group[0] for group in groups)], columns)
        raise ValueError(f"{listed(names)} each hold or begin a vector; choose one with {option('columns')}")
    if groups:
        return Choice(groups[0], is_named=True)
    is_fractions = bool(lists) and not columns[lists[0]].is_whole
    is_named = bool(lists) and is_vector_name(columns[lists[0]].name)
    for at, column in columns.items():
        if at not in (lists or numbers) and not is_fractions and any(map(is_vector_name, column.name.split(".")[:-1])):
            is_rival = True  # The rest of an object named "embedding" may say that its list is a shape, or bytes.
        elif is_vector_name(column.name) and not lists and at in numbers:
            is_rival = len(numbers) > 1 or column.is_whole
        else:
            is_opaque = is_id_or_hash_name(column.name) and not is_vector_name(column.name)
            is_rival = column.kind is Kind.UNREADABLE and not is_named and not is_opaque
        if is_rival:
            raise ValueError(
                f"{counted('column', _shown([at], columns))} may hold the vectors, but not as lists of numbers; save "
                f"them so, or {CHOOSE_COLUMNS}. A column of bytes, base64, bits or matrices is {UNKNOWN_FORMAT}"
            )
    if not lists:
        return Choice(_number_columns(numbers, columns), is_named=False)
    if not is_named:
        _check_unnamed_list(lists[0], numbers, columns)
    return Choice(lists, is_named, columns[lists[0]].width if is_fractions else 0)


def _check_unnamed_list(at: int, numbers: list[int], columns: Mapping[int, Column]) -> None:
    """Refuse a list that may be a place, a phone number or some ids, with the vector in the numbers beside it."""
    name, _, is_whole_list, width = columns[at]
    is_short = width < _LONG_LIST and len(numbers) > 1
    may_be_ids = is_whole_list and (is_short or name.lower().endswith(("ids", "tokens")))
    if may_be_ids or width <= len(numbers) or _numbered_vectors(numbers, columns):
        raise ValueError(f"the lists in column {name or at!r} may or may not be the vectors; {CHOOSE_COLUMNS}")


def _embedding_groups(columns: Mapping[int, Column], numbers: list[int]) -> list[list[int]]:
    """Find the embeddings that have a column for each value, such as emb_0, emb_1, ..., each in its order."""
    # Columns of other kinds count too, so that an `emb_7` with no values is an error and not a shorter vector.
    not_lists = (at for at in columns if columns[at].kind not in (Kind.LIST, Kind.POSSIBLE_LIST))
    groups = [
        sorted(group, key=group.__getitem__)
        for prefix, group in _numbered_groups(not_lists, columns).items()
        if is_vector_prefix(prefix) and ("emb" in prefix or not group.keys().isdisjoint(numbers))
    ]
    for at in sorted(set(numbers).difference(*groups)) if groups else ():
        # pandas renames repeated columns to "emb", "emb.1", "emb.2", so a name that is nearly alike may belong too.
        if is_vector_name(name := columns[at].name) or is_embedding_value_name(name):
            first = columns[groups[0][0]].name
            raise ValueError(f"column {name!r} may or may not belong with {first!r} and the rest; {CHOOSE_COLUMNS}")
    return groups


def _shown(positions: Iterable[int], columns: Mapping[int, Column]) -> list[str | int]:
    return [columns[at].name or at for at in positions]


def _is_list_of_fractions(column: Column) -> bool:
    return column.kind is Kind.LIST and not column.is_whole


def _list_columns(columns: Mapping[int, Column], number_count: int) -> list[int]:
    """Find the columns that may hold a whole vector in each cell."""
    lists = [at for at, column in columns.items() if column.kind is Kind.LIST]
    possible = [at for at, column in columns.items() if column.kind is Kind.POSSIBLE_LIST]
    if named := [at for at in lists + possible if is_vector_name(columns[at].name)]:
        # A name outweighs a list of token ids, but another list of fractions may be a second embedding.
        return sorted({*named, *(at for at in lists if not columns[at].is_whole)})
    # Token ids, or a shorter list such as a place, may lie beside a vector in another form.
    shortest = max([number_count, *(columns[at].width for at in lists if not columns[at].is_whole)])
    lists += [at for at in possible if columns[at].width >= shortest and not (lists and columns[at].is_whole)]
    return [at for at in lists if not (number_count > 1 and columns[at].is_whole and is_label_name(columns[at].name))]


def _numbered_groups(positions: Iterable[int], columns: Mapping[int, Column]) -> dict[str, dict[int, int]]:
    """Group columns such as f0, f1, f2 by their prefix. Each group maps a position to the number in the name."""
    groups: defaultdict[str, dict[int, int]] = defaultdict(dict)
    for at in positions:
        if parts := split_numbered(columns[at].name):
            groups[parts[0]][at] = parts[1]
    return {prefix: group for prefix, group in groups.items() if len(group) > 1}


def _numbered_vectors(numbers: list[int], columns: Mapping[int, Column]) -> list[dict[int, int]]:
    """Find the numbered columns that look like a vector's values, as f0, f1, f2 do and bp1, bp2 do not."""

    def is_vector(prefix: str, group: dict[int, int]) -> bool:
        found = sorted(group.values())
        has_fractions = not all(columns[at].is_whole for at in group)
        if found == list(range(len(group))) and len(group) > (2 if _FEATURE_PREFIX.fullmatch(prefix) else _LONG_LIST):
            return True
        is_long = found == list(range(1, len(group) + 1)) and len(group) >= 2 * _LONG_LIST
        return has_fractions and (is_long or (found[0] <= 1 and _DIMENSION_PREFIX.fullmatch(prefix) is not None))

    return [group for prefix, group in _numbered_groups(numbers, columns).items() if is_vector(prefix, group)]


def _number_columns(numbers: list[int], columns: Mapping[int, Column]) -> list[int]:
    """Order the numeric columns of a table that has no embedding, or refuse if some may not belong to the vector."""
    counts = [columns[at].name for at in numbers if "token" in columns[at].name.lower()]
    is_usage = any("usage" in name.lower() for name in counts) or 0 < len(counts) == len(numbers) < len(columns)
    is_lone = len(numbers) == 1 and not all(is_label_name(columns[at].name) for at in columns if at != numbers[0])
    if is_usage or is_lone:
        raise ValueError(
            f"it holds no vectors, only the numbers in {counted('column', _shown(numbers, columns))}; "
            f"if those are meant, {CHOOSE_COLUMNS}"
        )
    moved: dict[int, int] = {}
    for group in _numbered_vectors(numbers, columns):
        moved.update(zip(group, sorted(group, key=group.__getitem__), strict=True))
    if moved and (others := [at for at in numbers if at not in moved]):
        raise ValueError(
            f"{counted('column', _shown(others, columns))} may or may not belong with the numbered "
            f"{counted('column', _shown(sorted(moved), columns))}; {CHOOSE_COLUMNS}"
        )
    return [moved.get(at, at) for at in numbers]
