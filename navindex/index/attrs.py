"""`NavigableIndex.attrs` as the array of an index file, and back."""

import json
from typing import Any

import numpy as np

from navindex.storage.container import Reader

MAX_ATTRS_BYTES = 1 << 20  # They are for facts about the index. Data about its rows belongs in a database.


def encode_attrs(attrs: dict[str, Any]) -> dict[str, np.ndarray]:
    """The file's arrays for `attrs`, or an error that names a value which would not come back as it is."""
    attrs = attrs.copy()
    for key, value in attrs.items():
        try:
            is_kept = json.loads(_to_json({key: value})) == {key: value}
        except (TypeError, ValueError, RecursionError) as error:
            raise TypeError(f"attrs[{key!r}] is not a JSON value ({error}); nothing was saved") from None
        if not is_kept:
            raise TypeError(f"JSON would change attrs[{key!r}]; nothing was saved. Use lists, and str for all keys.")
    if len(text := _to_json(attrs)) > MAX_ATTRS_BYTES:
        raise ValueError(f"attrs take {len(text):,} bytes as JSON, and may take {MAX_ATTRS_BYTES:,}; nothing was saved")
    return {"attrs": np.frombuffer(text, np.uint8)} if attrs else {}


def _to_json(attrs: dict[str, Any]) -> bytes:
    return json.dumps(attrs, allow_nan=False, separators=(",", ":"), default=_as_python_number).encode()


def _as_python_number(value: Any) -> Any:
    if not isinstance(value, np.integer | np.float32 | np.float16 | np.bool_):
        raise TypeError(f"it holds a {type(value).__name__}")
    return value.item()


def read_attrs(reader: Reader) -> dict[str, Any]:
    if "attrs" not in reader:
        return {}
    text = reader.read("attrs", np.uint8, None).tobytes()
    try:
        return dict(json.loads(text))
    except (TypeError, ValueError, RecursionError) as error:
        raise reader.damaged("its attrs are not a JSON object") from error
