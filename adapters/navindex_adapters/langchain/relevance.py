"""Turns scores into LangChain's relevance: from 0 to 1, and higher for every better hit."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from langchain_core.vectorstores import VectorStore

Relevance: TypeAlias = Callable[[float], float]

_UNIT_TOLERANCE = 0.01  # A vector that was normalised in bfloat16 is off by up to 2⁻⁸.
# Smaller cosines are mapped into the range from 0 to this. Any threshold treats them as 0, yet they keep their order.
_NEARLY_ZERO = 1e-9


def _from_cosine(cosine: float) -> float:
    if cosine >= _NEARLY_ZERO:
        return min(cosine, 1.0)
    return _NEARLY_ZERO * max(0.0, 1 + cosine) / (1 + _NEARLY_ZERO)


def _from_squared_distance(squared_distance: float) -> float:
    return _from_cosine(1 - squared_distance / 2)


FOR_UNIT_VECTORS: dict[str, Relevance] = {"l2": _from_squared_distance, "ip": _from_cosine, "cosine": _from_cosine}


def default_relevance(metric: str, query: np.ndarray, best_hit: np.ndarray) -> Relevance:
    """The cosine, where the score determines it. Otherwise a strictly monotone curve, scaled to the query's length."""
    lengths = np.linalg.norm(np.array([query, best_hit], np.float64), axis=1)
    if metric == "cosine" or (np.abs(lengths - 1) <= _UNIT_TOLERANCE).all():
        return FOR_UNIT_VECTORS[metric]
    scale = float(lengths[0]) ** 2 or 1.0
    if metric == "l2":
        return lambda squared_distance: scale / (scale + squared_distance)
    return lambda product: (1 + product / (scale + abs(product))) / 2


def _unsaved_function(score: float) -> float:
    raise ValueError(
        "this store was saved with its own relevance_score_fn, which a file cannot hold; pass it to load_local again"
    )


# A file holds no code, so it names the function. The first three are those of LangChain's FAISS store.
_BY_NAME: dict[str | None, Relevance | None] = {
    "euclidean": VectorStore._euclidean_relevance_score_fn,
    "cosine": VectorStore._cosine_relevance_score_fn,
    "max_inner_product": VectorStore._max_inner_product_relevance_score_fn,
    "custom": _unsaved_function,
    None: None,
}


def name_of(relevance: Relevance | None) -> str | None:
    """The name under which a file records `relevance`."""
    return next((name for name, known in _BY_NAME.items() if known is relevance), "custom")


def function_named(name: str | None) -> Relevance | None:
    """The inverse of `name_of`. In place of a user's own function it gives one that raises."""
    return _BY_NAME.get(name, _unsaved_function)
