"""What a column's name says about its content, and how the `columns` and `ids` options find columns by name."""

import re
from collections.abc import Sequence

from navindex.formats.lines import UNDECODED
from navindex.formats.reading import Columns, Reading, counted, listed, option

# These patterns match a name in lower case, with "movieId" written as "movie_id".
_ID = re.compile(
    r"unnamed: \d+|__index_level_\d+__|(.*[-_ .])?(id|uuid|guid)|id[-_ ][a-z].*|(.*\.)?(idx|index|key|row)"
    r"|(.*\.)?(label|class|target)"
    r"|(user|item|movie|doc|row|node|product|image|entity|chunk)(id|[-_ ]?(idx|index|no|number))"
)
_TEXT = re.compile(r"(.*\.)?(text|title|name|word|token|sentence|content|caption|description|url)")
_HASH = re.compile(r"(.*[-_ .])?(hash|md5|sha\d*|checksum|digest)")
_VECTOR_WORD = r"(embeddings?|embeds?|emb|vectors?|vec)"
_VECTOR = re.compile(
    rf"(?!(n|num|has|is)[-_ ])(.*[-_ .])?{_VECTOR_WORD}"
    r"([-_ .](v\d+|values?|data|dict|list|json|str|raw|bytes|binary|bits|hex|b64|base64|(float|u?int)\d*))?"
)
_MENTIONS_VECTOR = re.compile(rf"(?!(n|num|has|is)[-_ ])(.*embedding.*|(.*[-_ .])?{_VECTOR_WORD}([-_ .\d].*)?)")
_VECTOR_PREFIX = re.compile(rf"(.*[-_ .])?({_VECTOR_WORD}|latent)([-_ .]?(dim|col|feature|values?))?[-_ .\[]*")
_CAMEL_CASE = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=Id\b)")
_NUMBERED = re.compile(r"(.*?)([0-9]{1,9})\]?", re.DOTALL)
_LETTERED = re.compile(r"(.*[-_ .])[a-z]")
_SLICE = re.compile(r"(-?\d+)?:(-?\d+)?")


def is_label_name(name: str) -> bool:
    """Whether a column of this name identifies, classifies or describes its row, even if it holds numbers."""
    return _ID.fullmatch(_normalized(name)) is not None or is_text_name(name)


def is_text_name(name: str) -> bool:
    return _TEXT.fullmatch(_normalized(name)) is not None


def is_id_or_hash_name(name: str) -> bool:
    """Whether a column of this name is expected to hold opaque bytes or bits, which are then no vector."""
    return any(pattern.fullmatch(_normalized(name)) for pattern in (_ID, _HASH))


def is_vector_name(name: str) -> bool:
    """Whether a column of this name, such as "embedding" or "title_vec", holds a whole vector in each cell."""
    return _VECTOR.fullmatch(_normalized(name)) is not None


def mentions_vector(name: str) -> bool:
    """Whether a name has a vector's name in it. Only the content tells "embedding_ada" from "embedding_model"."""
    return _MENTIONS_VECTOR.fullmatch(_normalized(name)) is not None


def is_vector_prefix(prefix: str) -> bool:
    """Whether numbered columns with this prefix, such as "emb_", are the values of an embedding."""
    return _VECTOR_PREFIX.fullmatch(prefix) is not None


def is_embedding_value_name(name: str) -> bool:
    """Whether a column of this name, such as "emb_12", is one value of an embedding."""
    return (parts := split_numbered(name)) is not None and is_vector_prefix(parts[0])


def split_numbered(name: str) -> tuple[str, int] | None:
    """Split "emb_12" into its prefix and its number. "emb_x" and "emb_y" get the number 0, but "vec_x" is geometry."""
    if numbered := _NUMBERED.fullmatch(text := _normalized(name)):
        return numbered[1], int(numbered[2])
    lettered = _LETTERED.fullmatch(text)
    return (lettered[1], 0) if lettered and "emb" in text and is_vector_prefix(lettered[1]) else None


def _normalized(name: str) -> str:
    return _CAMEL_CASE.sub("_", name.strip()).lower()


def pick_columns(columns: Columns, names: Sequence[str]) -> list[int]:
    """Find the positions that `columns` asks for. A whole number is a position, even if it is also a column's name."""
    if isinstance(columns, str):
        columns = [columns] if columns in names else [part.strip() for part in columns.split(",")]
    positions = range(len(names))
    by_name = {names[at]: at for at in reversed(positions) if names[at]}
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
        elif column in by_name:
            picked.append(by_name[column])
        elif column and len(alike := [at for at in positions if _matches_loosely(names[at], column)]) == 1:
            picked += alike
        else:
            known = f"the columns are {listed(names)}" if any(names) else "the columns have no names"
            if re.search(f"[{UNDECODED}]", "".join(names)):
                known += f". Some names do not decode; set {option('encoding')}"
            raise ValueError(f"there is no column {column!r}; {known}")
    if not picked:
        raise ValueError(f"{option('columns')} picks no column")
    return picked


def _matches_loosely(name: str, asked: str) -> bool:
    """Whether `asked` is a column's name in another case, or the last part of a nested one."""
    return f".{name}".casefold().endswith(f".{asked}".casefold())


def pick_ids(ids: str | None, names: Sequence[str]) -> int | None:
    """Find the position of the column of ids, if one is asked for."""
    if ids is None:
        return None
    picked = pick_columns([ids], names) if ids not in names or ids.isdecimal() else [names.index(ids)]
    if len(picked) != 1:
        raise ValueError(f"the ids must be one column, but {ids} picks {len(picked)}")
    return picked[0]


def match_columns(reading: Reading, names: Sequence[str]) -> Reading:
    """Put the columns of `reading` in the order of `names`, which are its own names in any order and letter case."""
    if list(reading.names) == list(names):
        return reading
    # Sorting both lists pairs each name with its counterpart, also where two names differ only in case.
    own = sorted(range(len(names)), key=lambda at: (reading.names[at].casefold(), reading.names[at]))
    wanted = sorted(range(len(names)), key=lambda at: (names[at].casefold(), names[at]))
    order = [source for _, source in sorted(zip(wanted, own, strict=True))]
    return reading._replace(vectors=reading.vectors[:, order], names=names)


def describe_columns(names: Sequence[str], chosen: Sequence[int], ids: int | None) -> tuple[str, list[str]]:
    """Describe the columns that were read, and those that were left out, for a `Reading`."""
    used = {*chosen, ids}
    others = [name or at for at, name in enumerate(names) if at not in used]
    return counted("column", [names[at] or at for at in chosen]), [counted("column", others)] if others else []
