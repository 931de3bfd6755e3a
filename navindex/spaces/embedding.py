"""Turns cosine and inner product into Euclidean distance, which is what graphs and certificates are about."""

import numpy as np

METRICS = ("l2", "ip", "cosine")
L2, IP, COSINE = range(3)  # Positions in METRICS, which is how kernels name a metric.
INITIAL_NORM_HEADROOM = (
    1.05  # Under inner product, rows up to 5% longer than the longest can be added without a rebuild.
)


def row_norms(rows: np.ndarray) -> np.ndarray:
    """The length of each row, in float64."""
    return np.sqrt(np.einsum("ij,ij->i", rows, rows, dtype=np.float64))


def unit_rows(rows: np.ndarray, norms: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Write the normalised rows to float32 `out`, dividing in float64 and rounding once. A zero row stays zero."""
    return np.divide(rows, np.where(norms > 0, norms, 1.0)[:, None], out=out, casting="same_kind")


def extra_axis(norms: np.ndarray, metric: str, radius: float) -> np.ndarray:
    """The one extra coordinate that each row gets, from its norm.

    Under cosine it is 1 for a zero row, which would otherwise be nearer than most true neighbours. Under inner product
    it brings every norm up to `radius`.
    """
    if metric == "ip":
        return np.sqrt(radius**2 - norms**2).astype(np.float32)
    return ((norms == 0) & (metric == "cosine")).astype(np.float32)


def embed(rows: np.ndarray, metric: str, radius: float | None = None) -> np.ndarray:
    """Return float32 rows whose Euclidean distances rank as `metric` does. `radius` defaults to a first build's."""
    if metric == "l2":
        return rows
    norms = row_norms(rows)
    if metric == "cosine":
        rows = unit_rows(rows, norms, np.empty_like(rows))
    extra = extra_axis(norms, metric, INITIAL_NORM_HEADROOM * norms.max(initial=0.0) if radius is None else radius)
    return np.column_stack([rows, extra]) if extra.any() else rows
