"""Makes one answer out of the shards' answers."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from navindex.graph.guarantee import Guarantee
from navindex.proof.certificate import Certificate
from navindex.spaces.embedding import row_norms

if TYPE_CHECKING:
    from navindex import NavigableIndex

_VALUES_AT_ONCE = 2**17  # A megabyte of float64, which stays in cache.


class ShardHits(NamedTuple):
    values: np.ndarray
    ids: np.ndarray
    scores: np.ndarray  # float64, smaller is better


class ShardRanges(NamedTuple):
    """The hits of a range search in one list, each with the number of its query."""

    owners: np.ndarray
    values: np.ndarray
    ids: np.ndarray
    scores: np.ndarray


def with_scores(index: "NavigableIndex", queries: np.ndarray, values: np.ndarray, ids: np.ndarray) -> ShardHits:
    scores = np.full(ids.shape, np.inf)
    found = ids >= 0
    scores[found] = _hit_scores(index, queries, np.nonzero(found)[0], ids[found])
    return ShardHits(values, ids, scores)


def ranges_with_scores(
    index: "NavigableIndex", queries: np.ndarray, lims: np.ndarray, values: np.ndarray, ids: np.ndarray
) -> ShardRanges:
    owners = np.repeat(np.arange(len(queries)), np.diff(lims).astype(np.intp))
    return ShardRanges(owners, values, ids, _hit_scores(index, queries, owners, ids))


def _hit_scores(index: "NavigableIndex", queries: np.ndarray, owners: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """Float32 values cannot order the merge: a row and its near copy on another shard both have a cosine of 1."""
    scores = np.empty(len(ids))
    step = max(1, _VALUES_AT_ONCE // index.d)
    for start in range(0, len(ids), step):
        hits = slice(start, start + step)
        scores[hits] = _scores(index.reconstruct(ids[hits]).astype(np.float64), queries[owners[hits]], index.metric)
    return scores


def _scores(rows: np.ndarray, queries: np.ndarray, metric: str) -> np.ndarray:
    if metric == "ip":
        return -(rows * queries).sum(axis=1)
    if metric == "l2":
        return np.square(rows - queries).sum(axis=1)
    with np.errstate(invalid="ignore"):
        gaps = rows / row_norms(rows)[:, None] - queries / row_norms(queries)[:, None]
    return np.nan_to_num(np.square(gaps).sum(axis=1), nan=2.0)  # A zero vector is orthogonal to everything.


def merge_hits(parts: Sequence[ShardHits], metric: str, values: np.ndarray, ids: np.ndarray) -> None:
    """Write the best hits over the padding in `values` and `ids`. Ties go to the smaller id."""
    found = ShardHits(*(np.hstack(columns) for columns in zip(*parts, strict=True)))
    best = np.lexsort((found.ids, found.scores, found.values if metric == "l2" else -found.values))[:, : ids.shape[1]]
    values[:, : best.shape[1]] = np.take_along_axis(found.values, best, 1)
    ids[:, : best.shape[1]] = np.take_along_axis(found.ids, best, 1)


def merge_ranges(parts: Sequence[ShardRanges], metric: str, queries: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """FAISS's (lims, D, I), best first. Ties go to the smaller id."""
    found = ShardRanges(*map(np.concatenate, zip(*parts, strict=True)))
    order = np.lexsort((found.ids, found.scores, found.values if metric == "l2" else -found.values, found.owners))
    lims = np.searchsorted(found.owners[order], np.arange(queries + 1)).astype(np.uint64)
    return lims, found.values[order], found.ids[order]


def weakest(guarantees: Iterable[str]) -> str:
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
        guarantee=weakest(part.guarantee for part in parts),
    )
