"""Reads vectors from Arrow tables: columns of numbers, lists, tensors, Spark's vectors or printed lists."""

import functools
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from navindex.checks import MAX_DIMENSION
from navindex.errors import import_extra
from navindex.formats.columns import (
    SAMPLE_ROWS,
    Choice,
    Column,
    Kind,
    bytes_column,
    choose_columns,
    looks_like_embedding,
    object_column,
    passed_over_error,
)
from navindex.formats.matrix import ParsedRows, as_vectors
from navindex.formats.names import describe_columns, is_vector_name, mentions_vector, pick_columns, pick_ids
from navindex.formats.reading import QUOTED_CHARACTERS, Options, Reading, listed
from navindex.formats.values import is_value, parse_vector

_SPARK_FIELDS = ["type", "size", "indices", "values"]
_SPARK_SPARSE = 0  # The `type` of a sparse vector.
_CELLS_AT_ONCE = 1024  # Cells that are converted to Python objects together, which takes some megabytes.


class Selection(NamedTuple):
    """The columns of an Arrow table that hold the vectors and the ids."""

    vector: list[str]
    ids: str | None
    watched: list[str]  # No name settled the choice, so these columns must not hold an embedding in any row.
    rival_width: float  # A shorter list in those columns is no embedding.
    description: str
    left_out: list[str]

    @property
    def names(self) -> list[str]:
        """All the columns that must be read."""
        return list(dict.fromkeys([*self.vector, *self.watched, *([] if self.ids is None else [self.ids])]))


def read_table(table: Any, options: Options) -> Reading:
    """Read the vectors of an Arrow table that is in memory, with the columns that a Parquet file of it would give."""
    selection = select_columns(table.schema, options, lambda names: table.select(names).to_batches(SAMPLE_ROWS))
    return read_selection(table, selection, "Arrow")


def select_columns(schema: Any, options: Options, batches: Callable[[list[str]], Iterable[Any]]) -> Selection:
    """Choose the columns of a table. `batches` reads the columns that it is given, a few rows at a time."""
    names = schema.names
    ids = pick_ids(options.ids, names)
    if len(set(names)) < len(names):
        raise ValueError(f"it has several columns named {Counter(names).most_common(1)[0][0]!r}")
    watched = []
    if options.columns is not None:
        choice = Choice(pick_columns(options.columns, names), is_named=True)
    else:
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        fields = {at: field for at, field in enumerate(schema) if at != ids and field.name not in index}
        # The type of these columns does not tell whether they hold vectors, so their first rows are read.
        unclear = [field.name for field in fields.values() if _may_hide_vectors(_storage(field.type))]
        # So are those of a list with no vector's name, for its length.
        lists = [field.name for field in fields.values() if _is_list(field.type) and not is_vector_name(field.name)]
        sampled = list(dict.fromkeys(unclear + lists))
        sample = next(iter(batches(sampled)), None) if sampled else None
        choice = choose_columns({at: _classify(field, sample) for at, field in fields.items()})
        if not choice.positions:
            raise ValueError(f"none of its columns ({listed(names)}) holds vectors")
        watched = sorted(set(unclear).intersection(choice.columns_to_watch(names, ids).values()))
    description, left_out = describe_columns(names, choice.positions, ids)
    vector = [names[at] for at in choice.positions]
    return Selection(vector, None if ids is None else names[ids], watched, choice.width, description, left_out)


def read_selection(table: Any, selection: Selection, format_name: str) -> Reading:
    """Read the chosen columns from a table or a batch."""
    for name in selection.watched:
        for row, cell in enumerate(_cells(table[name])):
            if looks_like_embedding(name, cell, selection.rival_width):
                raise passed_over_error(name, f"row {row}", "row 0")
    vectors = as_vectors(_side_by_side(table, selection.vector))
    ids = None if selection.ids is None else table[selection.ids].to_pylist()
    return Reading(vectors, f"{selection.description} of {format_name}", selection.left_out, ids, selection.vector)


def _may_hide_vectors(kind: Any) -> bool:
    is_plain_list = _is_list(kind) and _is_number(kind.value_type)
    return _is_string(kind) or _is_binary(kind) or (_is(kind, "nested") and not is_plain_list)


def _classify(field: Any, sample: Any) -> Column:
    """Classify a column by its type and by `sample`, the first rows of a table that is not empty."""
    name = field.name
    kind = _storage(field.type)
    if _is_value(kind):
        # An extension of a number, such as a period of time, is no coordinate.
        return Column(name, Kind.NUMBER if kind == field.type else Kind.OTHER, _is(kind, "integer"))
    if _is_list(kind) and _is_number(kind.value_type):
        is_whole = _is(kind.value_type, "integer")
        if kind == field.type:
            first = None if sample is None or is_vector_name(name) else sample[name][0].as_py()
            return Column(name, Kind.LIST, is_whole, len(first) if first else math.inf)
        if sum(size != 1 for size in getattr(field.type, "shape", ())) <= 1:  # A tensor with one axis.
            return Column(name, Kind.POSSIBLE_LIST, is_whole, math.inf)
        return Column(name, Kind.POSSIBLE_LIST if is_vector_name(name) else Kind.UNREADABLE)
    cells: Any = sample[name].drop_null() if sample is not None and _may_hide_vectors(kind) else []
    if _is_spark_vector(kind) or (_is_value(_innermost(kind)) and _is_list(kind)):
        if not len(cells):
            return Column(name, Kind.POSSIBLE_LIST, width=math.inf)
        try:
            first = _column_matrix(cells.slice(0, 1), name)
        except ValueError:
            return Column(name, Kind.POSSIBLE_LIST if is_vector_name(name) else Kind.UNREADABLE)
        return Column(name, Kind.POSSIBLE_LIST, first.dtype.kind != "f", first.shape[1])
    if _is_string(kind):
        return object_column(name, list(_cells(cells)))
    if inner_name := _vector_name_in(field):
        return Column(inner_name, Kind.UNREADABLE)
    return bytes_column(name, list(_cells(cells))) if _is_binary(kind) else Column(name, Kind.OTHER)


def _vector_name_in(field: Any, prefix: str = "") -> str | None:
    """Find a vector's name on a field or on any field nested in it, such as "response.embedding"."""
    is_scalar = not (_is(field.type, "null", "nested") or _is_binary(field.type))
    if (is_vector_name if is_scalar else mentions_vector)(name := prefix + field.name):
        return name
    children = (field.type.field(at) for at in range(field.type.num_fields))
    return next(filter(None, (_vector_name_in(child, f"{name}.") for child in children)), None)


def _cells(column: Any) -> Iterator[Any]:
    for start in range(0, len(column), _CELLS_AT_ONCE):
        yield from column.slice(start, _CELLS_AT_ONCE).to_pylist()


def _is(kind: Any, *names: str) -> bool:
    return any(_type_test(name)(kind) for name in names)


@functools.cache
def _type_test(name: str) -> Callable[[Any], bool]:
    return getattr(import_extra("pyarrow.types", "parquet"), f"is_{name}")


def _storage(kind: Any) -> Any:
    return getattr(kind, "storage_type", kind)


def _innermost(kind: Any) -> Any:
    return _innermost(kind.value_type) if _is_list(kind) else kind


def _is_list(kind: Any) -> bool:
    return _is(kind, "list", "large_list", "fixed_size_list", "list_view", "large_list_view")


def _is_number(kind: Any) -> bool:
    return _is(kind, "floating", "integer")


def _is_value(kind: Any) -> bool:
    return _is_number(kind) or _is(kind, "decimal")


def _is_string(kind: Any) -> bool:
    return _is(kind.value_type if _is(kind, "dictionary") else kind, "string", "large_string", "string_view")


def _is_binary(kind: Any) -> bool:
    return _is(kind, "binary", "large_binary", "fixed_size_binary", "binary_view")


def _is_spark_vector(kind: Any) -> bool:
    return _is(kind, "struct") and sorted(field.name for field in kind) == sorted(_SPARK_FIELDS)


def _side_by_side(table: Any, names: list[str]) -> np.ndarray:
    """Put columns of numbers, or of equally long vectors, side by side."""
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
    first = column.slice(0, _CELLS_AT_ONCE).to_pylist()
    if not any(is_value(cell) or cell.startswith("[") for cell in first):
        example = first[0][:QUOTED_CHARACTERS]
        raise ValueError(f"column {name!r} holds strings, such as {example!r}; expected numbers or their lists")
    vectors = ParsedRows()
    for row, cell in enumerate(_cells(column)):
        try:
            vector = parse_vector(cell)
            if row and len(vector) != vectors.width:
                raise ValueError(f"has {len(vector)} values, but row 0 has {vectors.width}")
        except ValueError as error:
            raise ValueError(f"row {row} of column {name!r} {error}") from None
        vectors.append(vector)
    return vectors.to_array()


def _spark_matrix(column: Any, name: str) -> np.ndarray:
    """Read Spark's vectors, each of which is stored densely or sparsely, whichever is smaller."""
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
    sparse_mask = compute.equal(kinds, _SPARK_SPARSE)  # pyarrow 16 cannot filter by a NumPy array.
    indices = indices.filter(sparse_mask)
    places = np.asarray(compute.list_flatten(indices))
    agree = np.array_equal(np.asarray(compute.list_value_length(indices)), lengths[is_sparse])
    if not agree or not ((places >= 0) & (places < d)).all():
        raise ValueError(f"column {name!r} holds a sparse vector whose indices do not fit its values or its size")
    matrix = np.zeros((len(column), d))
    matrix[~is_sparse] = np.asarray(compute.list_flatten(values.filter(compute.invert(sparse_mask)))).reshape(-1, d)
    rows = np.repeat(np.flatnonzero(is_sparse), lengths[is_sparse])
    matrix[rows, places] = np.asarray(compute.list_flatten(values.filter(sparse_mask)))
    return matrix
