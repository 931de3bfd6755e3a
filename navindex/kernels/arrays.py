"""Annotations for the arrays that kernels take. From them a kernel is compiled ahead of any call."""

from typing import Annotated, NamedTuple

import numpy as np


class Contiguous(NamedTuple):
    """An array in C order. Where several in one call list the same `dtypes`, they all have the same one."""

    ndim: int
    dtypes: tuple[str, ...]  # The most common one comes first.


BoolArray = Annotated[np.ndarray, Contiguous(1, ("bool",))]
Int8Matrix = Annotated[np.ndarray, Contiguous(2, ("int8",))]
UInt8Array = Annotated[np.ndarray, Contiguous(1, ("uint8",))]
UInt8Matrix = Annotated[np.ndarray, Contiguous(2, ("uint8",))]
Int16Array = Annotated[np.ndarray, Contiguous(1, ("int16",))]
Int16Matrix = Annotated[np.ndarray, Contiguous(2, ("int16",))]
UInt16Array = Annotated[np.ndarray, Contiguous(1, ("uint16",))]
UInt16Matrix = Annotated[np.ndarray, Contiguous(2, ("uint16",))]
Int32Array = Annotated[np.ndarray, Contiguous(1, ("int32",))]
Int32Matrix = Annotated[np.ndarray, Contiguous(2, ("int32",))]
Int64Array = Annotated[np.ndarray, Contiguous(1, ("int64",))]
Int64Matrix = Annotated[np.ndarray, Contiguous(2, ("int64",))]
UInt64Array = Annotated[np.ndarray, Contiguous(1, ("uint64",))]
UInt64Matrix = Annotated[np.ndarray, Contiguous(2, ("uint64",))]
Float32Array = Annotated[np.ndarray, Contiguous(1, ("float32",))]
Float32Matrix = Annotated[np.ndarray, Contiguous(2, ("float32",))]
Float64Array = Annotated[np.ndarray, Contiguous(1, ("float64",))]
Float64Matrix = Annotated[np.ndarray, Contiguous(2, ("float64",))]
