"""Argument checks that convert what FAISS converts and raise the types it raises."""

import operator
from typing import Any

import numpy as np

from navindex.checks import as_ids, as_rows, quoted
from navindex_adapters.faiss import constants
from navindex_adapters.faiss.errors import ArgumentError


def as_vectors(x: Any, d: int | None, numeric_type: int = constants.Float32) -> np.ndarray:
    """`x` as C-ordered float32 of shape (n, d). NaN and inf pass, and so does any loss by rounding."""
    if numeric_type != constants.Float32:
        raise NotImplementedError("a flat index takes no numeric_type other than Float32")
    if type(x) is not np.ndarray and hasattr(x, "detach"):
        x = x.detach().cpu().float()  # numpy reads neither bfloat16 nor a tensor with gradients.
    vectors = np.ascontiguousarray(x, np.float32)
    if vectors.ndim != 2:
        raise ValueError(f"expected vectors of shape (n, {d or 'd'}), got {vectors.shape}; one vector is x[None]")
    if vectors.shape[1] != d and d is not None:
        raise ArgumentError(f"expected vectors of shape (n, {d}), got {vectors.shape}")
    return vectors


def as_calibration_queries(queries: Any, d: int) -> np.ndarray:
    """A copy of `queries`, which must be finite and at least one."""
    sample = as_rows(as_vectors(queries, d), "queries", d)
    if not len(sample):
        raise ValueError("calibrate needs at least one query, got none")
    return sample.copy()


def as_integer(value: Any, name: str) -> int:
    """`value` as an int. Unlike FAISS, this takes numpy integers."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, got {quoted(value)}")
    return operator.index(value)


def as_k(k: Any) -> int:
    """`k` as an int of at least 1."""
    if type(k) is not int:
        k = as_integer(k, "k")
    if k < 1:
        raise ArgumentError(f"k must be at least 1, got {k}")
    return k


def refuse_mask(values: Any, name: str) -> None:
    """Raise TypeError for booleans, which FAISS would read as the ids 0 and 1."""
    array = np.asarray(values)
    if array.dtype == object:  # Such as a nullable column of pandas.
        array = np.array(array.tolist())
    if array.dtype == bool:
        as_ids(array.ravel(), name)


def as_id_array(values: Any, name: str, count: int | None = None) -> np.ndarray:
    """`values` as 1-D int64, `count` long. Floats are truncated, as in FAISS."""
    refuse_mask(values, name)
    ids = np.asarray(values, np.int64)
    if ids.ndim != 1 or (count is not None and len(ids) != count):
        raise ArgumentError(f"{name} must have shape ({'n' if count is None else count},), got {ids.shape}")
    return ids


def as_codes(codes: Any, d: int) -> np.ndarray:
    """The float32 vectors whose bytes are `codes`. They may share its memory."""
    array = np.ascontiguousarray(codes)
    if array.ndim != 2 or array.shape[1] != 4 * d:
        raise ArgumentError(f"codes must have shape (n, {4 * d}), got {array.shape}")
    if array.dtype != np.uint8:
        raise TypeError(f"codes must be uint8, got {array.dtype}")
    return array.view(np.float32)


def metric_name(metric: Any) -> str | None:
    """navindex's name for one of FAISS's metric constants, or None if only FAISS has that metric."""
    return {constants.METRIC_L2: "l2", constants.METRIC_INNER_PRODUCT: "ip"}.get(as_integer(metric, "metric"))


def describe_metric(metric: int) -> str:
    """The name of one of FAISS's metric constants, for a message."""
    names = {value: name for name, value in vars(constants).items() if name.startswith("METRIC_")}
    return names.get(metric, f"metric {metric}")


def check_writable(array: Any, name: str, dtype: Any) -> None:
    """Raise unless results of `dtype` can be written into `array` in place."""
    if not isinstance(array, np.ndarray) or array.dtype != dtype:
        raise TypeError(f"{name} must be a {np.dtype(dtype)} array, got {getattr(array, 'dtype', type(array))}")
    if not array.flags.c_contiguous:
        raise ValueError(f"{name} must be C-contiguous; np.ascontiguousarray makes such a copy")
    if not array.flags.writeable:
        raise ValueError(f"{name} is read-only; pass a copy")


def copy_to_output(result: np.ndarray, out: np.ndarray | None, name: str) -> np.ndarray:
    """`result`, copied into the caller's array if there is one."""
    if out is None:
        return result
    if np.shape(out) != result.shape:
        raise ArgumentError(f"{name} must have shape {result.shape}, got {np.shape(out)}")
    check_writable(out, name, result.dtype)
    out[...] = result
    return out
