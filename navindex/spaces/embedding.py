"""Cosine and inner product as Euclidean distance: the space that graphs and certificates are about."""

import numpy as np

METRICS = ("l2", "ip", "cosine")
L2, IP, COSINE = range(3)  # As kernels know them.
FIRST_HEADROOM = 1.05  # Rows up to a twentieth longer than the longest so far can join a graph under inner product.


def row_norms(rows: np.ndarray) -> np.ndarray:
    """The length of each row, in float64."""
    return np.sqrt(np.einsum("ij,ij->i", rows, rows, dtype=np.float64))


def unit_rows(rows: np.ndarray, norms: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Divide in float64 and round once, into float32 `out`. A zero row stays zero."""
    return np.divide(rows, np.where(norms > 0, norms, 1.0)[:, None], out=out, casting="same_kind")


def extra_axis(norms: np.ndarray, metric: str, radius: float) -> np.ndarray:
    """The coordinate that follows a row's own.

    Under cosine it is 1 for a zero row, which at the origin would outrank nearly everything. Under inner product it
    brings every norm up to `radius`.
    """
    if metric == "ip":
        return np.sqrt(radius**2 - norms**2).astype(np.float32)
    return ((norms == 0) & (metric == "cosine")).astype(np.float32)


def embed(rows: np.ndarray, metric: str, radius: float | None = None) -> np.ndarray:
    """Float32 rows whose Euclidean distances rank as `metric` does. `radius` defaults to that of a first build."""
    if metric == "l2":
        return rows
    norms = row_norms(rows)
    if metric == "cosine":
        rows = unit_rows(rows, norms, np.empty_like(rows))
    extra = extra_axis(norms, metric, FIRST_HEADROOM * norms.max(initial=0.0) if radius is None else radius)
    return np.column_stack([rows, extra]) if extra.any() else rows
