"""Which columns of a table make the vector. Text, JSON and Parquet all decide it here."""

import enum
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from navindex.formats.reading import Columns, Reading, counted, listed, note
from navindex.formats.values import is_bracketed, is_list, is_missing, is_number, is_whole, list_values

SAMPLE_ROWS = 32  # Enough for a few damaged rows to be outvoted on what a column holds.
_WORD_START = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=Id\b)")
_LABEL = re.compile(
    r"unnamed: \d+|__index_level_\d+__|(.*[-_ .])?(id|uuid|guid)|id[-_ ][a-z].*|(.*\.)?(idx|index|key|row)"
    r"|(.*\.)?(label|class|target)"
    r"|(user|item|movie|doc|row|node|product|image|entity|chunk)(id|[-_ ]?(idx|index|no|number))"
)
_TEXT = re.compile(r"(.*\.)?(text|title|name|word|token|sentence|content|caption|description|url)")
_VECTOR = re.compile(r"(.*[-_ .])?(embeddings?|embeds?|emb|vectors?|vec)")
_COORDINATE = re.compile(r"((emb|vec|dim|factor|latent)[a-z]*[-_ .]?)?\d+")
# Bytes as Python and PostgreSQL print them, base64, and decimals in brackets that make no plain list.
_ENCODED = re.compile(r"""b['"].*\\x|\\+x[0-9a-f]{16}|[\w+/]{128,}=*$|[^\[{]{0,40}[\[{].*\d\.\d[\de+-]*[,;\s]+-?\d""")
_SHORTEST_ENCODING = 12  # Characters. Under the name "vector", anything shorter is a label such as "v17".
_SLICE = re.compile(r"(-?\d+)?:(-?\d+)?")


class Holds(enum.Enum):
    NUMBER = enum.auto()
    LIST = enum.auto()  # Of numbers, in the format's own plain way.
    LIKE_A_LIST = enum.auto()  # In a form that a place, a phone number or a shape may have too.
    ENCODED = enum.auto()  # It may be a vector, but not one that can be read without a guess.
    OTHER = enum.auto()


class Column(NamedTuple):
    """What a column's first rows show."""

    name: str
    holds: Holds
    whole: bool = False  # No number has a fraction.
    width: float = 1


def names_a_label(name: str) -> bool:
    """Whether a column of this name identifies, classifies or describes its row, even if it holds numbers."""
    return _LABEL.fullmatch(_words(name)) is not None or names_a_text(name)


def names_a_text(name: str) -> bool:
    return _TEXT.fullmatch(_words(name)) is not None


def names_a_vector(name: str) -> bool:
    return _VECTOR.fullmatch(_words(name)) is not None


def _words(name: str) -> str:
    return _WORD_START.sub("_", name.strip()).lower()


def text_column(name: str, cells: Sequence[str]) -> Column:
    """A column of text, as far as it may hold whole vectors. One vector is enough under a vector's name."""
    filled = [cell for cell in cells if not is_missing(cell)]
    named = names_a_vector(name)
    lists = [cell for cell in filled if is_list(cell)]
    if lists and (named or 2 * len(lists) >= len(filled)):
        values = list_values(lists[0])
        plain = is_bracketed(lists[0]) and lists[0].lstrip().startswith("[")
        return Column(name, Holds.LIST if plain else Holds.LIKE_A_LIST, all(map(is_whole, values)), len(values))
    if named and not filled:
        return Column(name, Holds.LIST)
    words = [cell for cell in filled if not is_number(cell)]
    encoded = sum(bool((named and len(cell) >= _SHORTEST_ENCODING) or _ENCODED.match(cell)) for cell in words)
    return Column(name, Holds.ENCODED if 2 * encoded > len(filled) else Holds.OTHER)


def object_column(name: str, cells: Sequence[Any]) -> Column:
    """A column of Python's values, as JSON and Arrow give them."""
    filled = [cell for cell in cells if cell is not None]
    numbers = [cell for cell in filled if type(cell) in (int, float)]
    lists = [flat for cell in filled if (flat := flat_list(cell)) and type(flat[0]) in (int, float)]
    if lists and (names_a_vector(name) or 2 * len(lists) >= len(filled)):
        return Column(name, Holds.LIST, all(type(value) is int for value in lists[0]), len(lists[0]))
    if 2 * len(numbers) > len(filled):
        return Column(name, Holds.NUMBER, all(type(number) is int for number in numbers))
    column = text_column(name, [cell if isinstance(cell, str) else repr(cell) for cell in filled if cell != []])
    return column._replace(holds=Holds.LIKE_A_LIST) if column.holds is Holds.LIST else column


def flat_list(value: Any) -> list[Any] | None:
    """`value` if it is a list. A model that is given one text returns a batch of one, so [[1, 2]] gives [1, 2]."""
    while isinstance(value, list) and len(value) == 1 and isinstance(value[0], list):
        value = value[0]
    return value if isinstance(value, list) else None


def choose_columns(columns: Mapping[int, Column]) -> list[int]:
    """The position of the one column that holds whole vectors, or those of the numeric ones, or none."""

    def holding(*kinds: Holds) -> list[int]:
        return [at for at, column in columns.items() if column.holds in kinds]

    def shown(positions: list[int]) -> list[str | int]:
        return [columns[at].name or at for at in positions]

    numbers = [at for at in holding(Holds.NUMBER) if not names_a_label(columns[at].name)]
    lists = [at for at in holding(Holds.LIST, Holds.LIKE_A_LIST) if names_a_vector(columns[at].name)]
    encoded = [] if lists else holding(Holds.ENCODED)
    if lists:  # A name outweighs token numbers, but another list of fractions may be a second embedding.
        lists = sorted({*lists, *(at for at in holding(Holds.LIST) if not columns[at].whole)})
    else:
        lists = holding(Holds.LIST)
        if all(columns[at].whole for at in lists):  # Such as token numbers, beside a vector in another form.
            others = [at for at in holding(Holds.LIKE_A_LIST) if columns[at].width >= len(numbers)]
            lists += [at for at in others if not (lists and columns[at].whole)]
        if len(numbers) > 1:
            lists = [at for at in lists if not (columns[at].whole and names_a_label(columns[at].name))]
    if len(lists) > 1:
        raise ValueError(f"{listed(shown(lists))} all hold lists of numbers; choose one with the columns option")
    chosen = lists or _without_strays(numbers, columns)
    is_weak = all(columns[at].whole for at in chosen) or not lists
    for at in encoded if is_weak else []:
        about = f"{counted('column', shown([at]))} may hold the vectors as bytes, a matrix or another encoding"
        if names_a_vector(columns[at].name) or (not lists and len(chosen) < 2):
            raise ValueError(f"{about}; save them as lists of numbers, or choose with the columns option")
        note(f"{about}, but it is left out")
    if not lists and len(chosen) == 1 < len(columns):
        note(f"each vector is the one number in {counted('column', shown(chosen))}; the columns option overrides this")
    return chosen


def _without_strays(numbers: list[int], columns: Mapping[int, Column]) -> list[int]:
    """Whole numbers beside fractions named emb_0, emb_1 and so on are counts or ids."""
    coordinates = {at for at in numbers if _COORDINATE.fullmatch(columns[at].name.lower())}
    if len(coordinates) < 2 or all(columns[at].whole for at in coordinates):
        return numbers
    strays = [at for at in numbers if at not in coordinates and columns[at].whole]
    if strays:
        names = counted("column", [columns[at].name for at in strays])
        note(f"the whole numbers in {names} are left out of the vector; the columns option overrides this")
    return [at for at in numbers if at not in strays]


def note_strangers(chosen: Sequence[int], columns: Mapping[int, Column]) -> None:
    """Warn of columns in the vector that look unlike the rest of it."""
    stems = {at: columns[at].name.rstrip("0123456789") for at in chosen}
    numbered = Counter(stem for at, stem in stems.items() if stem != columns[at].name)
    whole = [at for at in chosen if columns[at].whole]
    strangers = whole if len(whole) == 1 and len(chosen) > 2 and whole[0] in (chosen[0], chosen[-1]) else []
    if len(numbered) == 1 and 2 * numbered.total() > len(chosen):
        strangers = [at for at in chosen if stems[at] == columns[at].name]
    if strangers:
        names = counted("column", [columns[at].name or at for at in strangers])
        note(f"the vector includes {names}, unlike the others in kind; the columns option overrides this")
    elif len(numbered) == 1 and numbered.total() == len(chosen):
        numbers = [int(columns[at].name.removeprefix(stems[at])) for at in chosen]
        if numbers != sorted(numbers):
            note("the vector's columns are taken in the file's order, not by their numbers; the columns option sets it")


def pick_columns(columns: Columns, names: Sequence[str]) -> list[int]:
    """The positions that `columns` asks for. A whole number is a position, even where a column has it as its name."""
    if isinstance(columns, str):
        columns = [columns] if columns in names else [part.strip() for part in columns.split(",")]
    positions = range(len(names))
    picked: list[int] = []
    for column in map(str, columns):
        if bounds := _SLICE.fullmatch(column):
            start, stop = (None if bound is None else int(bound) for bound in bounds.groups())
            if max(abs(start or 0), abs(stop or 0)) > len(names):
                raise ValueError(f"columns {column} were asked for, but there are only {len(names)}")
            picked += positions[start:stop]
        elif re.fullmatch(r"-?\d+", column):
            if not -len(names) <= int(column) < len(names):
                raise ValueError(f"column {column} was asked for, but they run from 0 to {len(names) - 1}")
            picked.append(positions[int(column)])
        elif column and column in names:
            picked.append(names.index(column))
        elif column and len(alike := [at for at in positions if _goes_by(names[at], column)]) == 1:
            picked += alike
        else:
            known = f"the columns are {listed(names)}" if any(names) else "the columns have no names"
            raise ValueError(f"there is no column {column!r}; {known}")
    if not picked:
        raise ValueError("the columns option picks no column")
    return picked


def _goes_by(name: str, asked: str) -> bool:
    """Whether `asked` is a column's name in another case, or the last part of a nested one."""
    return f".{name}".casefold().endswith(f".{asked}".casefold())


def pick_ids(ids: str | None, names: Sequence[str]) -> int | None:
    """The position of the column of ids, if one is asked for."""
    if ids is None:
        return None
    picked = pick_columns([ids], names) if ids not in names or ids.isdecimal() else [names.index(ids)]
    if len(picked) != 1:
        raise ValueError(f"the ids must be one column, but {ids} picks {len(picked)}")
    return picked[0]


def match_columns(reading: Reading, names: Sequence[str]) -> Reading:
    """Put the columns of `reading` in the order of `names`, which are its own names in any order."""
    if list(reading.names) == list(names):
        return reading
    positions = {name: at for at, name in enumerate(reading.names)}
    return reading._replace(vectors=reading.vectors[:, [positions[name] for name in names]], names=names)


def account(names: Sequence[str], chosen: Sequence[int], ids: int | None) -> tuple[str, list[str]]:
    """The columns that were read, and those that were left out, for a `Reading`."""
    used = {*chosen, ids}
    others = [name or at for at, name in enumerate(names) if at not in used]
    return counted("column", [names[at] or at for at in chosen]), [counted("column", others)] if others else []
