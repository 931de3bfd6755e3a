"""Scores as LangChain's relevance: from 0 to 1, and higher for every better hit."""

from collections.abc import Callable

import numpy as np

_UNIT_TOLERANCE = 0.01  # A vector that was normalised in bfloat16 is off by up to 2⁻⁸.
_NEARLY_ZERO = 1e-9  # Cosines below this share the relevances below it: 0 to any threshold, yet still in order.


def _of_cosine(cosine: float) -> float:
    if cosine >= _NEARLY_ZERO:
        return min(cosine, 1.0)
    return _NEARLY_ZERO * max(0.0, 1 + cosine) / (1 + _NEARLY_ZERO)


def _of_chord(squared_distance: float) -> float:
    return _of_cosine(1 - squared_distance / 2)


OF_UNIT_VECTORS: dict[str, Callable[[float], float]] = {"l2": _of_chord, "ip": _of_cosine, "cosine": _of_cosine}


def relevance_function(metric: str, query: np.ndarray, best: np.ndarray) -> Callable[[float], float]:
    """The cosine where the score gives it; else a curve that never levels off, scaled to the query's length."""
    lengths = np.linalg.norm(np.array([query, best], np.float64), axis=1)
    if metric == "cosine" or (np.abs(lengths - 1) <= _UNIT_TOLERANCE).all():
        return OF_UNIT_VECTORS[metric]
    scale = float(lengths[0]) ** 2 or 1.0
    if metric == "l2":
        return lambda squared_distance: scale / (scale + squared_distance)
    return lambda product: (1 + product / (scale + abs(product))) / 2
