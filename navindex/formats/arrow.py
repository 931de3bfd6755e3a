"""Arrow tables as vectors: columns of numbers, lists, tensors, Spark's vectors or printed lists."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from navindex.checks import MAX_DIMENSION
from navindex.errors import import_extra
from navindex.formats.columns import (
    SAMPLE_ROWS,
    Column,
    Holds,
    account,
    choose_columns,
    names_a_vector,
    note_strangers,
    object_column,
    pick_columns,
    pick_ids,
)
from navindex.formats.matrix import checked
from navindex.formats.reading import SHOWN, Columns, Options, Reading, listed
from navindex.formats.values import is_value, parse_vector

_SPARK_FIELDS = ["type", "size", "indices", "values"]
_SPARK_SPARSE = 0  # The `type` of a sparse vector.
_STRINGS_AT_ONCE = 1024  # Some megabytes of Python's strings.


class Selection(NamedTuple):
    """The columns of an Arrow table that hold the vectors and the ids."""

    vector: list[str]
    ids: str | None
    description: str
    left_out: list[str]

    @property
    def names(self) -> list[str]:
        """All the columns that must be read."""
        return list(dict.fromkeys(self.vector if self.ids is None else [*self.vector, self.ids]))


def read_table(table: Any, options: Options) -> Reading:
    """Read the vectors of an Arrow table that is in memory, with the columns that a Parquet file of it would give."""
    selection = select_columns(table.schema, options, lambda names: table.select(names).to_batches(SAMPLE_ROWS))
    return read_selection(table, selection, "Arrow")


def select_columns(schema: Any, options: Options, batches: Callable[[list[str]], Iterable[Any]]) -> Selection:
    """Choose the columns of a table. `batches` reads the columns that it is given, a few rows at a time."""
    names = schema.names
    ids = pick_ids(options.ids, names)
    sample = None if options.columns is not None else next(iter(batches(names)), None)
    vector = vector_fields(schema, options.columns, sample, ids)
    positions = {name: at for at, name in enumerate(names)}
    description, left_out = account(names, [positions[name] for name in vector], ids)
    return Selection(vector, None if ids is None else names[ids], description, left_out)


def read_selection(table: Any, selection: Selection, format_name: str) -> Reading:
    """Read the chosen columns from a table or a batch."""
    vectors = checked(arrow_matrix(table, selection.vector))
    ids = None if selection.ids is None else table[selection.ids].to_pylist()
    return Reading(vectors, f"{selection.description} of {format_name}", selection.left_out, ids, selection.vector)


def vector_fields(schema: Any, columns: Columns | None, sample: Any = None, ids: int | None = None) -> list[str]:
    """Those asked for; else the one column of an Arrow table that holds vectors; else its numeric ones.

    Without a `sample` of the first rows, a column of strings is taken for printed vectors by its name alone.
    """
    names = schema.names
    if columns is not None:
        return [names[position] for position in pick_columns(columns, names)]
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    found = {at: _column(field, sample) for at, field in enumerate(schema) if at != ids and field.name not in index}
    if not (chosen := choose_columns(found)):
        raise ValueError(f"none of its columns ({listed(schema.names)}) holds vectors")
    if len(chosen) > 1:
        note_strangers(chosen, found)
    return [names[at] for at in chosen]


def _column(field: Any, sample: Any) -> Column:
    name = field.name
    kind = _storage(field.type)
    if _is_number(kind):
        # An extension of a number, such as a period of time, is no coordinate.
        return Column(name, Holds.NUMBER if kind == field.type else Holds.OTHER, _is(kind, "integer"))
    if _is_list(field.type) and _is_number(kind.value_type):
        return Column(name, Holds.LIST, _is(kind.value_type, "integer"))
    if _is_spark_vector(kind) or (_is_value(_innermost(kind)) and _is_list(kind)):
        if sample is None or not len(rows := sample[name].drop_null()):
            return Column(name, Holds.LIKE_A_LIST, width=math.inf)
        try:
            first = _column_matrix(rows.slice(0, 1), name)
        except ValueError:
            return Column(name, Holds.LIKE_A_LIST if names_a_vector(name) else Holds.ENCODED)
        return Column(name, Holds.LIKE_A_LIST, first.dtype.kind != "f", first.shape[1])
    if _is(kind, "binary", "large_binary", "fixed_size_binary", "binary_view"):
        return Column(
            name,
            Holds.ENCODED if names_a_vector(name) or sample is None or _has_one_length(sample[name]) else Holds.OTHER,
        )
    if _is_string(kind) and sample is not None:
        return object_column(name, sample[name].to_pylist())
    if not names_a_vector(name):
        holds_floats = _is(kind, "struct") and any(
            _is_list(f.type) and _is(f.type.value_type, "floating") for f in kind
        )
        return Column(name, Holds.ENCODED if holds_floats else Holds.OTHER)
    return Column(name, Holds.LIKE_A_LIST if _is_string(kind) else Holds.ENCODED)


def _has_one_length(column: Any) -> bool:
    return len({len(cell) for cell in column.to_pylist() if isinstance(cell, bytes)}) == 1


def _is(kind: Any, *names: str) -> bool:
    types = import_extra("pyarrow.types", "parquet")
    return any(getattr(types, f"is_{name}")(kind) for name in names)


def _storage(kind: Any) -> Any:
    return getattr(kind, "storage_type", kind)


def _innermost(kind: Any) -> Any:
    return _innermost(kind.value_type) if _is_list(kind) else kind


def _is_list(kind: Any) -> bool:
    return _is(kind, "list", "large_list", "fixed_size_list")


def _is_number(kind: Any) -> bool:
    return _is(kind, "floating", "integer")


def _is_value(kind: Any) -> bool:
    return _is_number(kind) or _is(kind, "decimal")


def _is_string(kind: Any) -> bool:
    return _is(kind.value_type if _is(kind, "dictionary") else kind, "string", "large_string", "string_view")


def _is_spark_vector(kind: Any) -> bool:
    return _is(kind, "struct") and sorted(field.name for field in kind) == sorted(_SPARK_FIELDS)


def arrow_matrix(table: Any, names: list[str]) -> np.ndarray:
    """Arrow columns of numbers, or of equally long vectors, side by side."""
    return np.hstack([_column_matrix(table[name], name) for name in names])


def _column_matrix(column: Any, name: str) -> np.ndarray:
    kind = _storage(column.type)
    if not (_is_value(_innermost(kind)) or _is_string(kind) or _is_spark_vector(kind)):
        raise ValueError(f"column {name!r} holds {column.type}; expected numbers or lists of numbers")
    if len(column) == 0:
        raise ValueError(f"column {name!r} has no rows")
    _check_one_vector(getattr(column.type, "shape", ()), name)
    if kind != column.type:
        chunks = [chunk.storage for chunk in getattr(column, "chunks", [column])]
        column = import_extra("pyarrow", "parquet").chunked_array(chunks)
    _check_present(column, 1, name)
    if _is_string(kind):
        return _printed_matrix(column, name)
    return _spark_matrix(column, name) if _is_spark_vector(kind) else _nested_matrix(column, name)


def _nested_matrix(column: Any, name: str) -> np.ndarray:
    compute = import_extra("pyarrow.compute", "parquet")
    shape: list[int] = []
    values = column
    while _is_list(values.type) and len(values):
        lengths = np.asarray(compute.list_value_length(values))
        if len(other := np.flatnonzero(lengths != lengths[0])):
            row = other[0] // math.prod(shape)
            raise ValueError(f"row {row} of column {name!r} has {lengths[other[0]]} values, but row 0 has {lengths[0]}")
        shape.append(int(lengths[0]))
        values = compute.list_flatten(values)
        _check_present(values, math.prod(shape), name)
    _check_one_vector(shape, name)
    if not len(values):
        raise ValueError(f"column {name!r} holds only empty lists")
    return np.asarray(values if _is_number(values.type) else values.cast("float64")).reshape(len(column), -1)


def _check_one_vector(shape: Any, name: str) -> None:
    if sum(size != 1 for size in shape) > 1:
        raise ValueError(f"column {name!r} holds an array of shape {tuple(shape)} in each row; expected one vector")


def _check_present(values: Any, width: int, name: str) -> None:
    if values.null_count:
        raise ValueError(f"row {np.asarray(values.is_null()).argmax() // width} of column {name!r} has a missing value")


def _printed_matrix(column: Any, name: str) -> np.ndarray:
    first = column.slice(0, _STRINGS_AT_ONCE).to_pylist()
    if not any(is_value(cell) or cell.startswith("[") for cell in first):
        raise ValueError(
            f"column {name!r} holds strings, such as {first[0][:SHOWN]!r}; expected numbers or their lists"
        )
    vectors: list[np.ndarray] = []
    for start in range(0, len(column), _STRINGS_AT_ONCE):
        for cell in column.slice(start, _STRINGS_AT_ONCE).to_pylist():
            try:
                vector = parse_vector(cell)
                if vectors and len(vector) != len(vectors[0]):
                    raise ValueError(f"has {len(vector)} values, but row 0 has {len(vectors[0])}")
            except ValueError as error:
                raise ValueError(f"row {len(vectors)} of column {name!r} {error}") from None
            vectors.append(vector)
    return np.stack(vectors)


def _spark_matrix(column: Any, name: str) -> np.ndarray:
    """Spark stores each row densely or sparsely, whichever is smaller."""
    compute = import_extra("pyarrow.compute", "parquet")
    kinds, sizes, indices, values = (compute.struct_field(column, field) for field in _SPARK_FIELDS)
    is_sparse = np.asarray(kinds) == _SPARK_SPARSE
    if not is_sparse.any():
        _check_present(values, 1, name)
        return _nested_matrix(values, name)
    lengths = np.asarray(compute.list_value_length(values).fill_null(0))
    widths = np.where(is_sparse, np.asarray(sizes.cast("int64").fill_null(0)), lengths)
    if len(other := np.flatnonzero(widths != widths[0])):
        raise ValueError(f"row {other[0]} of column {name!r} has {widths[other[0]]} values, but row 0 has {widths[0]}")
    if not 1 <= (d := int(widths[0])) <= MAX_DIMENSION:
        raise ValueError(f"column {name!r} holds vectors of {d:,} values; expected 1 to {MAX_DIMENSION:,}")
    indices = indices.filter(is_sparse)
    places = np.asarray(compute.list_flatten(indices))
    agree = np.array_equal(np.asarray(compute.list_value_length(indices)), lengths[is_sparse])
    if not agree or not ((places >= 0) & (places < d)).all():
        raise ValueError(f"column {name!r} holds a sparse vector whose indices do not fit its values or its size")
    matrix = np.zeros((len(column), d))
    matrix[~is_sparse] = np.asarray(compute.list_flatten(values.filter(~is_sparse))).reshape(-1, d)
    rows = np.repeat(np.flatnonzero(is_sparse), lengths[is_sparse])
    matrix[rows, places] = np.asarray(compute.list_flatten(values.filter(is_sparse)))
    return matrix
