"""Merges the shards' answers into one."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from navindex import NavigableIndex
from navindex.graph.guarantee import Guarantee
from navindex.proof.certificate import Certificate
from navindex.spaces.embedding import row_norms

_BLOCK_VALUES = 2**17  # A megabyte of float64, which stays in cache.


class ShardHits(NamedTuple):
    values: np.ndarray
    ids: np.ndarray
    scores: np.ndarray  # float64, smaller is better


class ShardRanges(NamedTuple):
    """The hits of a range search in one list, each with the number of its query."""

    query_numbers: np.ndarray
    values: np.ndarray
    ids: np.ndarray
    scores: np.ndarray


def score_hits(index: NavigableIndex, queries: np.ndarray, values: np.ndarray, ids: np.ndarray) -> ShardHits:
    scores = np.full(ids.shape, np.inf)
    found = ids >= 0
    scores[found] = _rescore(index, queries, np.nonzero(found)[0], ids[found])
    return ShardHits(values, ids, scores)


def score_ranges(
    index: NavigableIndex, queries: np.ndarray, lims: np.ndarray, values: np.ndarray, ids: np.ndarray
) -> ShardRanges:
    query_numbers = np.repeat(np.arange(len(queries)), np.diff(lims).astype(np.intp))
    return ShardRanges(query_numbers, values, ids, _rescore(index, queries, query_numbers, ids))


def _rescore(index: NavigableIndex, queries: np.ndarray, query_numbers: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """Score hits in float64. In float32, a row and its near-duplicate on another shard both have a cosine of 1."""
    scores = np.empty(len(ids))
    step = max(1, _BLOCK_VALUES // index.d)
    for start in range(0, len(ids), step):
        hits = slice(start, start + step)
        scores[hits] = _scores(
            index.reconstruct(ids[hits]).astype(np.float64), queries[query_numbers[hits]], index.metric
        )
    return scores


def _scores(rows: np.ndarray, queries: np.ndarray, metric: str) -> np.ndarray:
    if metric == "ip":
        return -(rows * queries).sum(axis=1)
    if metric == "l2":
        return np.square(rows - queries).sum(axis=1)
    with np.errstate(invalid="ignore"):
        differences = rows / row_norms(rows)[:, None] - queries / row_norms(queries)[:, None]
    return np.nan_to_num(np.square(differences).sum(axis=1), nan=2.0)  # A zero vector is orthogonal to everything.


def merge_hits(parts: Sequence[ShardHits], metric: str, values: np.ndarray, ids: np.ndarray) -> None:
    """Write the best hits over the padding in `values` and `ids`. Ties go to the smaller id."""
    found = ShardHits(*(np.hstack(columns) for columns in zip(*parts, strict=True)))
    best = np.lexsort((found.ids, found.scores, found.values if metric == "l2" else -found.values))[:, : ids.shape[1]]
    values[:, : best.shape[1]] = np.take_along_axis(found.values, best, 1)
    ids[:, : best.shape[1]] = np.take_along_axis(found.ids, best, 1)


def merge_ranges(parts: Sequence[ShardRanges], metric: str, queries: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return FAISS's (lims, D, I), best first. Ties go to the smaller id."""
    found = ShardRanges(*map(np.concatenate, zip(*parts, strict=True)))
    order = np.lexsort(
        (found.ids, found.scores, found.values if metric == "l2" else -found.values, found.query_numbers)
    )
    lims = np.searchsorted(found.query_numbers[order], np.arange(queries + 1)).astype(np.uint64)
    return lims, found.values[order], found.ids[order]


def weakest_guarantee(guarantees: Iterable[str]) -> str:
    return min(guarantees, key=lambda name: Guarantee[name.upper()])


def merge_certificates(parts: Sequence[Certificate]) -> Certificate:
    nodes = sum(part.nodes for part in parts)
    edges = sum(part.edges for part in parts)
    return Certificate(
        ok=all(part.ok for part in parts),
        violations=sum(part.violations for part in parts),
        examples=tuple(pair for part in parts for pair in part.examples)[:10],
        alpha=parts[0].alpha,
        nodes=nodes,
        edges=edges,
        mean_degree=edges / max(nodes, 1),
        max_degree=max(part.max_degree for part in parts),
        targets=sum(part.targets for part in parts),
        guarantee=weakest_guarantee(part.guarantee for part in parts),
    )
