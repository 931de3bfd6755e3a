"""Picks the narrowest walk codes that still rank neighbours well, by counted cache lines."""

from collections.abc import Iterator

import numpy as np

from navindex.codes.int8 import robust_centre
from navindex.codes.walk import FACTOR_BYTES, NOT_WEIGHTED, Projector, WalkCodes, codebook, encode_rows, record_lines
from navindex.codes.walk_query import WalkQueries, estimate_scores
from navindex.graph.nodes import NodeGraph
from navindex.runtime.memory import CACHE_LINE, aligned_zeros
from navindex.runtime.threads import numpy_threads, spans
from navindex.search.sample import Sample
from navindex.search.scan import Scan
from navindex.spaces.embedding import COSINE, IP
from navindex.storage.planes import is_rounded
from navindex.storage.table import Columns

# A code is tried on so many queries, each with so many true neighbours, and must rank the first few within a depth.
_CODE_QUERIES = 128
_CODE_NEIGHBORS = 64
_CODE_K = 10
_DEEPEST_RANKING = 28
_LARGEST_PROJECTED = 2048  # Beyond this, turning a query costs more than it saves.
# A search that reranks `depth` rows scores about this many nodes for each of `_USUAL_BEAM + depth`, on the test sets.
_NODES_A_STEP = 12
_USUAL_BEAM = 30
_NARROWEST_AXIS = 1e-3  # Of the widest. An axis that the sample leaves flat must not get an extreme weight.
_CACHE_BYTES = 1 << 19  # A small second-level cache.
_DECODED_VALUES = 1 << 24  # At a time: enough rows for several threads to code.
_CACHED_LINES = 8  # So many lines in cache cost what one from memory does.


def encode_stored(codes: WalkCodes, columns: Columns, rows: np.ndarray, threads: int) -> WalkCodes:
    """`codes` with a record for each of `rows`. Rounded rows are decoded a piece at a time."""

    def encode(part: np.ndarray) -> WalkCodes:
        return encode_rows(codes, *columns.readable(part), _lifts(columns, part), columns.metric == IP, threads)

    if not is_rounded(columns.planes):
        return encode(rows)
    records = aligned_zeros((len(rows), codes.records.shape[1]), np.uint8)
    for start, stop in spans(len(rows) if records.size else 0, max(_DECODED_VALUES // len(codes.centre), 1)):
        records[start:stop] = encode(rows[start:stop]).records
    return codes._replace(records=records)


def _lifts(columns: Columns, rows: np.ndarray) -> np.ndarray:
    """What to add to the squared distances of `rows`: a zero row lies on the extra axis under cosine."""
    return ((columns.norms[rows] == 0) & (columns.metric == COSINE)).astype(np.float32)


def choose_codes(nodes: Scan, graph: NodeGraph, sample: Sample, random: np.random.Generator, threads: int) -> WalkCodes:
    """The codes, with no records yet, for which a search reads the fewest cache lines."""
    by_product = nodes.columns.metric == IP
    d = nodes.columns.rows.shape[1]
    # Under inner product, the rows that answer given queries can be few, and far from the rest.
    fitted = sample.nodes[:, :_DEEPEST_RANKING].ravel() if by_product and not sample.hidden.size else slice(None)
    rows = graph.first_row[fitted]
    size = min(len(rows), int(np.clip(6 * d, 1024, 4096)) if d <= _LARGEST_PROJECTED else 128)
    rows = rows[np.linspace(0, len(rows) - 1, size).astype(np.intp)]
    vectors = nodes.columns.vectors(rows).astype(np.float64)
    distinct = np.unique(rows, return_index=True)[1]
    centre, unit = robust_centre(vectors)
    # Decoding a rounded row takes about as long as reading one more plane.
    row_lines = min(nodes.columns.planes.precision / 8 + 1, 4) * d / CACHE_LINE
    plain_cost = _lines_read(2 * d / CACHE_LINE + 3, _CODE_K, row_lines, 0)
    best = codebook(centre, unit, 32, None)
    best_cost = plain_cost
    if sample.nodes.shape[1] < _CODE_NEIGHBORS:
        return best
    neighbors = graph.first_row[sample.nodes[:_CODE_QUERIES, :_CODE_NEIGHBORS]]
    places = np.arange(neighbors.size, dtype=np.int32).reshape(neighbors.shape)
    estimates = np.empty(neighbors.shape, np.float32)
    lead, weights = _lead_and_weights(vectors - centre, sample.queries) if by_product else (NOT_WEIGHTED, NOT_WEIGHTED)
    answering_nodes = len(np.unique(sample.nodes))
    principal_axes = None
    for bits, coordinates, projected in _code_shapes(d, len(distinct)):
        lines: float = record_lines(coordinates, bits)
        if answering_nodes * lines * CACHE_LINE <= _CACHE_BYTES:
            lines /= _CACHED_LINES
        matrix_lines = projected * d * coordinates / CACHE_LINE
        if _lines_read(lines, _CODE_K + 2, row_lines, matrix_lines) >= best_cost:
            continue
        axes = None
        with numpy_threads(threads):
            if projected:
                if principal_axes is None:
                    principal_axes = _principal_axes((vectors - centre) * (weights if by_product else 1.0), distinct)
                rotation = np.linalg.qr(random.standard_normal((coordinates, coordinates)))[0]
                axes = rotation @ principal_axes[:coordinates]
            book = codebook(centre, unit, bits, axes)._replace(lead=lead, weights=weights)
        trial = encode_stored(book, nodes.columns, neighbors.ravel(), threads)
        scratch = Projector.empty(trial), WalkQueries.empty(trial, 1)
        estimate_scores(trial, sample.queries[: len(places)], places, by_product, *scratch, estimates)
        ranks = np.argsort(np.argsort(estimates, axis=1, kind="stable"), axis=1)[:, :_CODE_K]
        # A query whose neighbours the codes cannot rank is asked again without them.
        served = ranks.max(axis=1) < _DEEPEST_RANKING
        depth = float(np.quantile(ranks[served], 0.995)) + 1 if served.any() else _DEEPEST_RANKING
        cost = _lines_read(lines, depth, row_lines, matrix_lines) + 2 * (1 - served.mean()) * plain_cost
        if cost < best_cost:
            best = book
            best_cost = cost
    return best


def _lines_read(node_lines: float, depth: float, row_lines: float, matrix_lines: float) -> float:
    """A model of one search. Noisier codes need a deeper ranking and a wider beam; the projection stays in cache."""
    return _NODES_A_STEP * (_USUAL_BEAM + depth) * (node_lines + 1) + depth * row_lines + matrix_lines / _CACHED_LINES


def _code_shapes(d: int, rows: int) -> Iterator[tuple[int, int, bool]]:
    """(bits, coordinates, projected), narrowest first. There are no more principal axes than `rows`."""
    shapes = {(bits, d, False) for bits in (4, 8)}
    for lines in (1, 2, 3, 4, 5, 6, 8, 12, 16) if d <= _LARGEST_PROJECTED else ():
        shapes |= {(bits, min(d, rows, (lines * CACHE_LINE - FACTOR_BYTES) * 8 // bits), True) for bits in (4, 8)}
    yield from sorted(shapes, key=lambda shape: (record_lines(shape[1], shape[0]), shape[2], -shape[0]))


def _directions(vectors: np.ndarray) -> np.ndarray:
    """Vectors count by direction alone, so that an outlier cannot claim an axis."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def _lead_and_weights(centred: np.ndarray, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The queries' mean direction, and weights that make the rest of a query and a row equally wide on each axis."""
    directions = _directions(queries.astype(np.float64))
    lead = _directions(directions.mean(axis=0))
    rest = directions - np.einsum("ij,j->i", directions, lead)[:, None] * lead
    widths = [np.sqrt(np.square(vectors).mean(axis=0)) for vectors in (rest, _directions(centred))]
    query_widths, row_widths = (np.maximum(width, _NARROWEST_AXIS * width.max() + 1e-30) for width in widths)
    weights = np.sqrt(query_widths / row_widths)
    return lead, weights * np.linalg.norm(row_widths) / np.linalg.norm(weights * row_widths)


def _principal_axes(centred: np.ndarray, distinct: np.ndarray) -> np.ndarray:
    """One axis a row, widest first. `distinct` has the position of one copy of each vector."""
    directions = _directions(centred).astype(np.float32)
    if len(distinct) >= directions.shape[1]:
        return _eigenvectors(directions).astype(np.float64)
    # Fewer vectors than dimensions span a subspace, in which the eigenproblem is far smaller than d × d.
    basis = np.linalg.qr(directions[distinct].T)[0]
    return (_eigenvectors(directions @ basis) @ basis.T).astype(np.float64)


def _eigenvectors(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.eigh(vectors.T @ vectors)[1].T[::-1]
