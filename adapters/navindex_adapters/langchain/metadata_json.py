"""Metadata as JSON, with the types that JSON lacks, so that a filter gives the same answer after loading.

A value of such a type is written as {"$type": name, "value": ...}. So is a dict that JSON would change or that could
be taken for one of these. The names are part of the file format.
"""

import base64
import datetime
import decimal
import enum
import json
import pathlib
import uuid
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

_TYPE_KEY = "$type"


class _Codec(NamedTuple):
    cls: type
    encode: Callable[[Any], Any]
    decode: Callable[[Any], Any]


def _encode_numpy(value: Any) -> list[Any]:
    return [value.dtype.str, (value if value.dtype.kind == "f" else value.astype(np.int64)).tolist()]


def _decode_numpy(saved: list[Any]) -> Any:
    dtype, values = saved
    return np.array(values).astype(dtype)[()]


# The first class that fits is used, so datetime comes before date, which is its base class.
_CODECS = {
    "tuple": _Codec(tuple, list, tuple),
    "set": _Codec(set, list, set),
    "frozenset": _Codec(frozenset, list, frozenset),
    "dict": _Codec(dict, lambda value: list(map(list, value.items())), dict),
    "datetime": _Codec(datetime.datetime, datetime.datetime.isoformat, datetime.datetime.fromisoformat),
    "date": _Codec(datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": _Codec(datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "timedelta": _Codec(
        datetime.timedelta,
        lambda value: [value.days, value.seconds, value.microseconds],
        lambda parts: datetime.timedelta(*parts),
    ),
    "uuid": _Codec(uuid.UUID, str, uuid.UUID),
    "decimal": _Codec(decimal.Decimal, str, decimal.Decimal),
    "bytes": _Codec(bytes, lambda value: base64.b64encode(value).decode(), base64.b64decode),
    "path": _Codec(pathlib.Path, pathlib.Path.as_posix, pathlib.Path),
    "numpy scalar": _Codec(np.generic, _encode_numpy, _decode_numpy),
    "numpy array": _Codec(np.ndarray, _encode_numpy, _decode_numpy),
}


def to_json(value: Any) -> Any:
    """`value` in the types that `json.dumps` takes, or TypeError."""
    # The value must be hashable, as the member is, or a set or a key that holds it could not be read back.
    if isinstance(value, enum.Enum) and isinstance(value.value, Hashable):
        return to_json(value.value)
    if isinstance(value, datetime.datetime) and value != value:  # pandas' NaT, for which datetime has no value.
        value = np.datetime64("NaT", "ns")
    if isinstance(value, np.generic | np.ndarray) and not _needs_its_dtype(value):
        value = value.tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return list(map(to_json, value))
    if isinstance(value, dict) and _TYPE_KEY not in value and all(isinstance(key, str) for key in value):
        return {key: to_json(item) for key, item in value.items()}
    for name, codec in _CODECS.items():
        if isinstance(value, codec.cls):
            return {_TYPE_KEY: name, "value": to_json(codec.encode(value))}
    raise TypeError(f"a value of type {type(value).__name__} cannot be saved")


def unsavable_fields(metadata: Mapping[Any, Any]) -> dict[Any, str]:
    """The reason for each field of `metadata` that cannot be saved."""
    reasons = {}
    for name, value in metadata.items():
        if type(name) is str and type(value) in (str, float, bool):  # The usual case, which needs no trial.
            continue
        try:
            json.dumps(to_json({name: value}))
        except RecursionError:
            reasons[name] = "a value that contains itself cannot be saved"
        except (TypeError, ValueError) as error:
            reasons[name] = str(error)
    return reasons


def _needs_its_dtype(value: np.generic | np.ndarray) -> bool:
    """Whether Python's nearest type compares differently: np.float32(0.1) equals 0.1, but its `item()` does not."""
    if value.dtype.kind in "cV" or value.dtype.char == "g":
        raise TypeError(f"a NumPy value of type {value.dtype} cannot be saved")
    return value.dtype.kind in "Mm" or value.dtype.char in "ef"


def from_json_object(fields: dict[str, Any]) -> Any:
    """The `object_hook` with which `json.loads` undoes `to_json`."""
    return _CODECS[fields[_TYPE_KEY]].decode(fields["value"]) if _TYPE_KEY in fields else fields
