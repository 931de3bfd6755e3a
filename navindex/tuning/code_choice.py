"""Picks the walk codes with which a search costs least: short ones are quick to read, but need a deeper rerank.

Each candidate ranks the true neighbours of some sample queries, and `search/costs.py` prices the result. Long rows gain
most from the projection onto principal axes (1.5 times as fast on Fashion-MNIST), and rows of few values from 8 bits in
place of 4 (2.5 times on 3 values). Under inner product the axes are also weighted by how much the queries use them,
which queries unlike the rows need (1.2 times on attention keys).
"""

from collections.abc import Iterator

import numpy as np

from navindex.codes.int8 import robust_centre
from navindex.codes.walk import FACTOR_BYTES, NOT_WEIGHTED, Projector, WalkCodes, codebook, encode_rows, record_lines
from navindex.codes.walk_query import WalkQueries, estimate_scores
from navindex.graph.nodes import NodeGraph
from navindex.runtime.memory import CACHE_LINE, aligned_zeros
from navindex.runtime.threads import numpy_threads, spans
from navindex.search import costs
from navindex.search.config import TYPICAL_K
from navindex.search.scan import Scan
from navindex.spaces.embedding import COSINE, IP
from navindex.storage.planes import is_rounded
from navindex.storage.table import Columns
from navindex.tuning import config
from navindex.tuning.sample import Sample


def encode_stored_rows(codes: WalkCodes, columns: Columns, rows: np.ndarray, threads: int) -> WalkCodes:
    """`codes` with a record for each of `rows`. Rounded rows are decoded a piece at a time."""

    def encode(part: np.ndarray) -> WalkCodes:
        # Under cosine, the graph gives a zero row a 1 on an extra axis, which makes it orthogonal to all others.
        extra_squares = ((columns.norms[part] == 0) & (columns.metric == COSINE)).astype(np.float32)
        return encode_rows(codes, *columns.readable(part), extra_squares, columns.metric == IP, threads)

    if not is_rounded(columns.planes):
        return encode(rows)
    records = aligned_zeros((len(rows), codes.records.shape[1]), np.uint8)
    piece = max(config.DECODED_VALUES_AT_ONCE // len(codes.centre), 1)
    for start, stop in spans(len(rows) if records.size else 0, piece):
        records[start:stop] = encode(rows[start:stop]).records
    return codes._replace(records=records)


def choose_codes(nodes: Scan, graph: NodeGraph, sample: Sample, random: np.random.Generator, threads: int) -> WalkCodes:
    """The cheapest codes, with no records yet. `bits == 32` means that a walk does better with no codes."""
    columns = nodes.columns
    is_ip = columns.metric == IP
    d = columns.rows.shape[1]
    rows = _rows_to_fit(graph, sample, d, is_ip)
    vectors = columns.vectors(rows).astype(np.float64)
    distinct = np.unique(rows, return_index=True)[1]
    centre, unit = robust_centre(vectors)
    best = codebook(centre, unit, 32, None)
    if sample.neighbours.shape[1] < config.CODE_TEST_NEIGHBOURS:
        return best
    centred = vectors - centre
    direction, weights = _weigh_axes(centred, sample.queries) if is_ip else (NOT_WEIGHTED, NOT_WEIGHTED)
    neighbours = graph.first_row[sample.neighbours[: config.CODE_TEST_QUERIES, : config.CODE_TEST_NEIGHBOURS]]
    visited_nodes = len(np.unique(sample.neighbours))
    best_cost = cost_without_codes = _search_cost(columns, None, TYPICAL_K, 0)
    principal_axes = None
    for bits, coordinates, is_projected in _candidate_shapes(d, len(distinct)):
        lines: float = record_lines(coordinates, bits)
        if visited_nodes * lines * CACHE_LINE <= config.CACHE_BYTES:
            lines /= config.CACHED_LINES_PER_LINE
        projection_bytes = is_projected * d * coordinates
        if _search_cost(columns, lines, TYPICAL_K + 2, projection_bytes) >= best_cost:
            continue  # It would lose even if it ranked almost perfectly.
        axes = None
        with numpy_threads(threads):
            if is_projected:
                if principal_axes is None:
                    principal_axes = _principal_axes(centred * (weights if is_ip else 1.0), distinct)
                # A random rotation spreads the variance evenly, so that one quantisation step suits all coordinates.
                rotation = np.linalg.qr(random.standard_normal((coordinates, coordinates)))[0]
                axes = rotation @ principal_axes[:coordinates]
            candidate = codebook(centre, unit, bits, axes)._replace(query_direction=direction, axis_weights=weights)
        depth, failed_share = _test_ranking(candidate, columns, sample.queries[: len(neighbours)], neighbours, threads)
        # A query whose neighbours the codes cannot rank is searched again without them, and more widely.
        cost = _search_cost(columns, lines, depth, projection_bytes) + 2 * failed_share * cost_without_codes
        if cost < best_cost:
            best = candidate
            best_cost = cost
    return best


def _search_cost(columns: Columns, code_lines: float | None, depth: float, projection_bytes: int) -> float:
    """The cost of a search that reranks `depth` rows, on codes of `code_lines` cache lines or on the rows."""
    d = columns.rows.shape[1]
    if code_lines is None:  # Such a walk reads each node's int8 code, its statistics and some of the rows.
        code_lines = 2 * d / CACHE_LINE + 3
    # Decoding a rounded row takes about as long as reading one more byte for each value.
    row_lines = min(columns.planes.precision / 8 + 1, 4) * d / CACHE_LINE
    projection_lines = projection_bytes / CACHE_LINE / config.CACHED_LINES_PER_LINE
    return costs.memory_cost(config.BASE_BEAM + depth, code_lines, depth * row_lines + projection_lines)


def _rows_to_fit(graph: NodeGraph, sample: Sample, d: int, is_ip: bool) -> np.ndarray:
    """The rows on which the centre and the axes are fitted. They may repeat."""
    rows = graph.first_row
    if is_ip and not sample.is_of_rows:  # The rows that answer the user's queries can be few, and far from the rest.
        rows = rows[sample.neighbours[:, : config.MAX_RERANK_DEPTH].ravel()]
    count = config.CENTRE_ROWS
    if d <= config.MAX_PROJECTED_DIMENSION:
        count = int(np.clip(config.PCA_ROWS_PER_DIMENSION * d, *config.PCA_ROW_LIMITS))
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), count)).astype(np.intp)]


def _candidate_shapes(d: int, rows: int) -> Iterator[tuple[int, int, bool]]:
    """(bits, coordinates, is_projected), shortest first. There are no more principal axes than `rows`."""
    shapes = {(bits, d, False) for bits in (4, 8)}
    for lines in config.CODE_LINES if d <= config.MAX_PROJECTED_DIMENSION else ():
        shapes |= {(bits, min(d, rows, (lines * CACHE_LINE - FACTOR_BYTES) * 8 // bits), True) for bits in (4, 8)}
    yield from sorted(shapes, key=lambda shape: (record_lines(shape[1], shape[0]), shape[2], -shape[0]))


def _test_ranking(
    candidate: WalkCodes, columns: Columns, queries: np.ndarray, neighbours: np.ndarray, threads: int
) -> tuple[float, float]:
    """How deep a rerank must go with these codes, and the share of queries for which that would be too deep.

    `neighbours` has the rows of each query's true neighbours, best first.
    """
    codes = encode_stored_rows(candidate, columns, neighbours.ravel(), threads)
    records = np.arange(neighbours.size, dtype=np.int32).reshape(neighbours.shape)
    estimates = np.empty(neighbours.shape, np.float32)
    scratch = Projector.empty(codes), WalkQueries.empty(codes, 1)
    estimate_scores(codes, queries, records, columns.metric == IP, *scratch, estimates)
    ranks = np.argsort(np.argsort(estimates, axis=1, kind="stable"), axis=1)[:, :TYPICAL_K]
    is_ranked = ranks.max(axis=1) < config.MAX_RERANK_DEPTH
    if not is_ranked.any():
        return config.MAX_RERANK_DEPTH, 1.0
    return float(np.quantile(ranks[is_ranked], config.RERANK_DEPTH_QUANTILE)) + 1, 1 - is_ranked.mean()


def _normalise(vectors: np.ndarray) -> np.ndarray:
    """Vectors count by their direction alone, so that an outlier cannot take an axis for itself."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def _weigh_axes(centred: np.ndarray, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The queries' mean direction, and weights that make the rest of a query and a row equally wide on each axis."""
    directions = _normalise(queries.astype(np.float64))
    mean = _normalise(directions.mean(axis=0))
    rest = directions - np.einsum("ij,j->i", directions, mean)[:, None] * mean
    widths = [np.sqrt(np.square(vectors).mean(axis=0)) for vectors in (rest, _normalise(centred))]
    query_widths, row_widths = (np.maximum(width, config.MIN_AXIS_WIDTH * width.max() + 1e-30) for width in widths)
    weights = np.sqrt(query_widths / row_widths)
    return mean, weights * np.linalg.norm(row_widths) / np.linalg.norm(weights * row_widths)


def _principal_axes(centred: np.ndarray, distinct: np.ndarray) -> np.ndarray:
    """One axis in each row, widest first. `distinct` has the position of one copy of each vector."""
    directions = _normalise(centred).astype(np.float32)
    if len(distinct) >= directions.shape[1]:
        return _eigenvectors(directions).astype(np.float64)
    # Fewer vectors than dimensions span a subspace, in which the eigenproblem is far smaller than d × d.
    basis = np.linalg.qr(directions[distinct].T)[0]
    return (_eigenvectors(directions @ basis) @ basis.T).astype(np.float64)


def _eigenvectors(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.eigh(vectors.T @ vectors)[1].T[::-1]
