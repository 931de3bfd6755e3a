"""Queries with their true neighbours, on which the search is fitted.

The *expected* queries are those that the user gave, or else stored rows. The others are *guards*, for what the user
may ask without having said so: means of stored rows, and beside given queries the rows themselves.

A stored row would simply find itself, so it is *held out*: neither its walk nor its true neighbours may include it.
For every second query, near copies are held out too. Without that, data with many near copies would make all queries
look easy (a recall of 0.79 in place of 0.998), and so would given queries that are stored rows. It is not done for all,
because where distances take few values, as between one-hot rows, true neighbours look like near copies.

Under inner product some rows are centred or negated, for data whose queries come from another model. On rows of
unequal norms the recall falls from 0.996 to 0.992 without the first, and to 0.986 without the second.
"""

from typing import NamedTuple

import numpy as np

from navindex.checks import MAX_NORM
from navindex.codes.int8 import Int8Codes
from navindex.graph.nodes import NodeGraph
from navindex.kernels.arrays import Float32Matrix, Float64Matrix, Int32Matrix
from navindex.kernels.compiler.jit import Use, kernel_for
from navindex.runtime.threads import spans, thread_map
from navindex.search.config import CALIBRATED_K
from navindex.search.scan import Scan
from navindex.search.scan.plan import ScanPlan, scan_scratch
from navindex.search.scores import Queries, exact_score, load_query
from navindex.spaces.embedding import COSINE, IP, L2, row_norms, unit_rows
from navindex.storage.table import Columns
from navindex.tuning import config

# The kinds of query. Those from GUARD_ROW on are guards.
GIVEN, ANY_ROW, NEWEST_ROW, CENTRED_ROW, NEGATED_ROW, GUARD_ROW, MEAN_OF_TWO, MEAN_OF_MORE = range(8)


class Sample(NamedTuple):
    """Each array has a row for each query, in random order."""

    queries: np.ndarray
    kinds: np.ndarray
    has_copies_held_out: np.ndarray  # Whether the query's near copies are among its `held_out`.
    held_out: np.ndarray  # Nodes, padded with -1.
    neighbours: np.ndarray  # The nodes of up to 100 true neighbours, best first.
    scores: np.ndarray  # Their float64 scores. In float32, rows that are not equally good could tie.

    @property
    def is_of_rows(self) -> bool:
        return GIVEN not in self.kinds

    @property
    def is_expected(self) -> np.ndarray:
        return self.kinds < GUARD_ROW

    def pick(self, chosen: np.ndarray | slice) -> "Sample":
        return Sample(*(column[chosen] for column in self))


def scan_of_nodes(columns: Columns, codes: Int8Codes, graph: NodeGraph) -> Scan:
    """A scan of one row for each node of the graph, which reports nodes in place of ids."""
    nodes = np.zeros(len(graph.next_copy), np.int64)
    nodes[graph.first_row] = np.arange(len(graph.first_row))
    return Scan(columns._replace(ids=nodes), codes, np.sort(graph.first_row))


def norms_matter(columns: Columns, rows: np.ndarray) -> bool:
    """Whether a row can win by being long: under inner product, with unequal norms."""
    norms = columns.norms[rows]
    return columns.metric == IP and bool(norms.std() > config.EQUAL_NORM_SPREAD * norms.mean())


def draw_sample(
    nodes: Scan,
    first_row: np.ndarray,
    given: np.ndarray | None,
    first_new: int,
    random: np.random.Generator,
    threads: int,
) -> Sample:
    """The `given` queries or else stored rows, and guards. Rows from `first_new` on count as the newest."""
    rows, kinds = _draw_rows(nodes, given is not None, first_new, random)
    queries = nodes.columns.vectors(rows)
    own_nodes = nodes.columns.ids[rows]
    if given is not None:
        is_cosine = nodes.columns.metric == COSINE  # The rows are then stored, and compared, as unit vectors.
        queries = np.vstack([queries, unit_rows(given, row_norms(given), np.empty_like(given)) if is_cosine else given])
        kinds = np.append(kinds, np.full(len(given), GIVEN))
        own_nodes = np.append(own_nodes, np.full(len(given), -1))
    has_copies_held_out = np.arange(len(queries)) % 2 == 1
    copies = _find_near_copies(nodes, queries[has_copies_held_out], own_nodes[has_copies_held_out] >= 0, threads)
    means, mean_kinds = _draw_means(nodes, random)
    held_out = np.full((len(queries) + len(means), max(copies.shape[1], 1)), -1, np.int32)
    held_out[: len(queries), 0] = own_nodes
    held_out[np.flatnonzero(has_copies_held_out), : copies.shape[1]] = copies

    queries[kinds == CENTRED_ROW] -= nodes.codes.centre
    # A centred row can be twice as long as a query may be. Under inner product a query's length changes no ranking.
    queries[(kinds == CENTRED_ROW) & (row_norms(queries) > MAX_NORM / 2)] /= 4
    queries[kinds == NEGATED_ROW] *= -1
    queries = np.vstack([queries, means])
    neighbours = _find_neighbours(nodes, queries, held_out, threads)
    scores = exact_scores(nodes.columns, first_row, queries, neighbours, threads)
    has_copies_held_out = np.pad(has_copies_held_out, (0, len(means)))
    sample = Sample(queries, np.append(kinds, mean_kinds), has_copies_held_out, held_out, neighbours, scores)
    return sample.pick(random.permutation(len(queries)))


def _draw_rows(
    nodes: Scan, are_guards: bool, first_new: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Rows and their kinds.

    The newest rows are drawn more often, because queries tend to resemble the newest data.

    Under inner product, rows with a common direction all have the same few best matches, so some are centred. Where
    norms matter, queries tend to come from another model and may point anywhere, so some are negated.
    """
    choices = {ANY_ROW: nodes.rows, NEWEST_ROW: nodes.rows[nodes.rows >= first_new]}
    if nodes.columns.metric == IP:
        choices[CENTRED_ROW] = nodes.rows
    if norms_matter(nodes.columns, nodes.rows):
        choices[NEGATED_ROW] = nodes.rows
    size = config.SAMPLE_QUERIES // max(len(choices), 3)
    sizes = {kind: size for kind in choices} | {ANY_ROW: config.SAMPLE_QUERIES - size * (len(choices) - 1)}
    if are_guards:
        choices = {GUARD_ROW: nodes.rows}
        sizes = {GUARD_ROW: config.GUARD_ROWS}
    drawn = [random.choice(rows, min(sizes[kind], len(rows)), replace=False) for kind, rows in choices.items()]
    return np.concatenate(drawn), np.repeat(list(choices), list(map(len, drawn)))


def _draw_means(nodes: Scan, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Means of random rows, as a user's profile or a request for "more like these" is, and their kinds."""
    means = []
    kinds = []
    for size, count in config.MEANS.items():
        count = min(count, len(nodes.rows) // size)
        vectors = nodes.columns.as_given(random.choice(nodes.rows, count * size))
        means.append(vectors.reshape(count, size, vectors.shape[1]).mean(axis=1, dtype=np.float64).astype(np.float32))
        kinds += [MEAN_OF_TWO if size == 2 else MEAN_OF_MORE] * count
    return np.vstack(means), np.array(kinds, np.intp)


def _find_near_copies(nodes: Scan, vectors: np.ndarray, is_stored: np.ndarray, threads: int) -> np.ndarray:
    """For each vector, the nodes of its near copies and its own: at most a tenth of all nodes."""
    k = min(config.MAX_NEAR_COPIES, len(nodes.rows) // 10) + 1
    if len(vectors) > 2 * config.NEAR_COPY_PILOT_ROWS:
        pilot = np.linspace(0, len(vectors) - 1, config.NEAR_COPY_PILOT_ROWS).astype(np.intp)
        largest_group = _nodes_before_gap(nodes, vectors[pilot], is_stored[pilot], k, threads).shape[1]
        k = min(k, config.NEAR_COPY_PILOT_FACTOR * largest_group + 1)
    return _nodes_before_gap(nodes, vectors, is_stored, k, threads)


def _nodes_before_gap(nodes: Scan, vectors: np.ndarray, is_stored: np.ndarray, k: int, threads: int) -> np.ndarray:
    """Of each vector's k nearest nodes, those before the last wide gap in their distances, padded with -1."""
    by_distance = nodes._replace(columns=nodes.columns._replace(metric=L2))
    squares, found = ScanPlan(by_distance, k).search(vectors, threads)
    is_gap = squares[:, 1:] / config.NEAR_COPY_GAP > squares[:, :-1]
    sizes = np.maximum((is_gap * np.arange(1, k)).max(axis=1, initial=0), is_stored)
    return np.where(np.arange(k) < sizes[:, None], found, -1)[:, : sizes.max(initial=1)]


def _find_neighbours(nodes: Scan, queries: np.ndarray, held_out: np.ndarray, threads: int) -> np.ndarray:
    """Each query's best nodes among those that are not held out for it."""
    k = min(CALIBRATED_K[-1], len(nodes.rows) - held_out.shape[1])
    neighbours = np.empty((len(queries), k), np.int64)
    # A scan for more hits is slower, and most queries have one node held out or none.
    has_group = (held_out[:, 1:] >= 0).any(axis=1)
    for chosen, extra in ((~has_group, 1), (has_group, held_out.shape[1])):
        found = ScanPlan(nodes, k + extra).search(queries[chosen], threads)[1]
        offsets = np.arange(len(found))[:, None] * (len(nodes.rows) + 1)  # So that one `isin` serves all queries.
        is_held_out = np.isin(found + offsets, (held_out[chosen] + offsets)[held_out[chosen] >= 0], kind="sort")
        neighbours[chosen] = np.take_along_axis(found, np.argsort(is_held_out, axis=1, kind="stable")[:, :k], 1)
    return neighbours


def exact_scores(
    columns: Columns, first_row: np.ndarray, queries: np.ndarray, found: np.ndarray, threads: int
) -> np.ndarray:
    """The float64 score of each query for its row of `found`. Where that has no node, it is minus infinity."""
    rows = np.where(found < 0, np.int32(-1), first_row[np.maximum(found, 0)])
    scores = np.empty(rows.shape)

    def score(span: tuple[int, int]) -> None:
        part = slice(*span)
        _score_rows(columns, queries[part], rows[part], scan_scratch.queries(queries.shape[1]), scores[part])

    thread_map(score, spans(len(rows), 256), threads)
    return scores


@kernel_for(Use.BUILD)
def _score_rows(
    columns: Columns, raw_queries: Float32Matrix, rows: Int32Matrix, queries: Queries, scores: Float64Matrix
) -> None:
    for query in range(len(rows)):
        load_query(columns, raw_queries, query, queries, 0)
        for place in range(rows.shape[1]):
            row = rows[query, place]
            scores[query, place] = exact_score(columns, row, queries, 0) if row >= 0 else -np.inf
