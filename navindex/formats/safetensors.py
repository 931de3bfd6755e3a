"""Named tensors behind a JSON header. The safetensors package can neither map one nor give bfloat16 to NumPy."""

import json
import math
import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np

from navindex.formats.binary import map_array

_LENGTH = struct.Struct("<Q")
_MAX_HEADER = 100_000_000  # The format's own limit.
_TYPES = {
    **{f"F{8 * size}": f"<f{size}" for size in (2, 4, 8)},
    **{f"{kind.upper()}{8 * size}": f"<{kind}{size}" for kind in "iu" for size in (1, 2, 4, 8)},
    "BF16": "<u2",  # The upper half of a float32.
    "BOOL": "?",
}


class Tensor(NamedTuple):
    dtype: str
    shape: tuple[int, ...]
    start: int  # In the file.
    stop: int


def is_safetensors(start: bytes) -> bool:
    """Whether a file's first bytes are the length of a header, and its opening brace."""
    return start[_LENGTH.size :].startswith(b"{") and len("{}") <= _LENGTH.unpack_from(start)[0] <= _MAX_HEADER


def tensors_in(file: Path) -> dict[str, Tensor]:
    with file.open("rb") as stream:
        if not is_safetensors(start := stream.read(_LENGTH.size + 1)):
            raise ValueError("it does not start with a safetensors header")
        (length,) = _LENGTH.unpack_from(start)
        if (data := _LENGTH.size + length) > (size := file.stat().st_size):
            raise ValueError(f"the header claims {length:,} bytes, but the file holds {size:,}")
        stream.seek(_LENGTH.size)
        text = stream.read(length)
    try:
        header = json.loads(text)
        is_index = (header.pop("__metadata__", None) or {}).get("format") == "navindex"
        tensors = {
            name: Tensor(
                str(entry["dtype"]), tuple(map(int, entry["shape"])), *(data + int(at) for at in entry["data_offsets"])
            )
            for name, entry in header.items()
        }
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError) as error:
        raise ValueError(f"its safetensors header is damaged: {error!r}") from error
    if is_index:
        raise ValueError("it is an index, not a file of vectors")
    if any(not data <= tensor.start <= tensor.stop <= size for tensor in tensors.values()):
        raise ValueError(f"the header claims bytes that the file lacks: it holds {size:,}")
    return tensors


def read_tensor(file: Path, name: str) -> np.ndarray:
    dtype, shape, start, stop = tensors_in(file)[name]
    if dtype not in _TYPES:
        raise ValueError(f"{name!r} holds {dtype}; expected one of {', '.join(_TYPES)}")
    if math.prod(shape) * np.dtype(_TYPES[dtype]).itemsize != stop - start:
        raise ValueError(f"the header claims shape {shape} for {name!r}, but gives it {stop - start:,} bytes")
    array = map_array(file, _TYPES[dtype], shape, start)
    return np.left_shift(np.asarray(array), 16, dtype=np.uint32).view(np.float32) if dtype == "BF16" else array
