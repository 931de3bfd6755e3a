"""Fits the search to the data: the narrowest codes that rank neighbours well, and the beam that gives each recall.

Both are decided by counts, never by the clock, so the same rows always give the same answers.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from navindex.codes.bytes import STEP, ByteCodes, robust_centre, sample_points
from navindex.codes.steering import Steering, estimate_scores
from navindex.codes.walk import FACTOR_BYTES, Projector, WalkCodes, codebook, encode_rows, record_lines
from navindex.runtime.memory import CACHE_LINE
from navindex.search.batches import exact_search
from navindex.search.parts import CALIBRATED_K, Network, Request, beam_for_rank
from navindex.search.scan import Scan
from navindex.search.searcher import NO_FILTER, GraphSearcher, Route, new_trace
from navindex.spaces.points import Points
from navindex.storage.table import COSINE, IP, L2, Columns

SAMPLE_QUERIES = 1536
_CODE_QUERIES, _CODE_NEIGHBORS, _CODE_K, _DEEPEST_RANKING = 128, 64, 10, 28
_LARGEST_PROJECTED = 2048  # Beyond this, turning a query costs more than it saves.
_MOST_ENTRIES, _ENTRY_CHOICES = 256, 32
_BEAM_STEP = 1.25
_SAFETY = 0.85  # Aim for this share of the misses that the asked recall allows: the sample is small.
# Hiding a row leaves a hole in the graph just where its nearest neighbours are, which a new query does not meet.
# Its misses count for this much, by k; on real data a new query misses less still.
_HIDDEN_ROW_WEIGHTS = (0.6, 0.8, 1.0)
_VISITS_A_RUNG = 100_000


class Sample(NamedTuple):
    """Queries with their true neighbours among the nodes."""

    queries: np.ndarray
    hidden: np.ndarray  # A stored row is too easy a query unless its own node is left out; -1 for a new query.
    losses: np.ndarray  # float32 (queries, up to 100): distances, or negated similarities
    nodes: np.ndarray


class Beams(NamedTuple):
    """Measured misses: `misses[i]` is the share of the `k[i]` true neighbours that a beam of `beam[i]` did not find."""

    k: np.ndarray
    beam: np.ndarray
    misses: np.ndarray

    def for_recall(self, k: int, recall: float) -> int:
        measured = np.unique(self.k)
        beams = [self._at(known, _SAFETY * max(1 - recall, 1e-4)) for known in measured]
        if k >= measured[-1]:
            return max(math.ceil(k * recall), beam_for_rank(math.ceil(beams[-1]), k / measured[-1]), 2)
        return max(2, math.ceil(np.interp(k, measured, beams)))

    def _at(self, k: int, allowed: float) -> float:
        beams, misses = self.beam[self.k == k], self.misses[self.k == k]
        if misses[-1] > allowed:  # Past the last measurement, misses fall at least as fast as the beam grows.
            return float(beams[-1] * misses[-1] / allowed)
        return float(np.interp(-math.log(allowed), -np.log(misses), beams))


def node_scan(scan: Scan, network: Network) -> Scan:
    """A scan of one row for each node, that reports nodes in place of ids."""
    nodes = np.zeros(len(network.next_copy), np.int64)
    nodes[network.first_row] = np.arange(len(network.first_row))
    return Scan(scan.columns._replace(ids=nodes), scan.codes, np.sort(network.first_row))


def draw_sample(nodes: Scan, queries: np.ndarray | None, random: np.random.Generator, threads: int) -> Sample:
    """True neighbours for `queries`, or for stored rows if there are none."""
    if queries is None:
        rows = random.choice(nodes.rows, min(SAMPLE_QUERIES, len(nodes.rows)), replace=False)
        queries, hidden, spare = nodes.columns.rows[rows], nodes.columns.ids[rows], 1
    else:
        hidden, spare = np.full(len(queries), -1), 0
    k = min(CALIBRATED_K[-1], len(nodes.rows) - spare)
    values, found = exact_search(nodes, queries, k + spare, threads)
    others = np.argsort(found == hidden[:, None], axis=1, kind="stable")[:, :k]
    values, found = np.take_along_axis(values, others, 1), np.take_along_axis(found, others, 1)
    return Sample(queries, hidden, values if nodes.columns.metric == L2 else -values, found)


def entry_points(codes: ByteCodes, first_row: np.ndarray) -> np.ndarray:
    """Where searches may start: from each stretch of the node order, the node nearest to the centre of a few."""
    count = min(math.ceil(math.sqrt(len(first_row)) / 2), _MOST_ENTRIES)
    nodes = np.linspace(0, len(first_row) - 1, count * _ENTRY_CHOICES).astype(np.int32).reshape(count, -1)
    rows, entries = first_row[nodes], []
    for choices, choice_rows in zip(nodes, rows, strict=True):
        vectors = (codes.values[choice_rows] - 128.0) * codes.stats[choice_rows, STEP, None]
        entries.append(choices[np.square(vectors - vectors.mean(axis=0)).sum(axis=1).argmin()])
    return np.unique(entries)


def lifts(columns: Columns, rows: np.ndarray) -> np.ndarray:
    """What to add to the squared distances of `rows`: a zero row lies on the extra axis under cosine."""
    return ((columns.norms[rows] == 0) & (columns.metric == COSINE)).astype(np.float32)


def choose_codes(nodes: Scan, network: Network, sample: Sample, random: np.random.Generator, threads: int) -> WalkCodes:
    """The codes, with no records yet, for which a search reads the fewest cache lines."""
    rows, by_product = nodes.columns.rows, nodes.columns.metric == IP
    d = rows.shape[1]
    points = Points(rows, network.first_row, np.zeros(0, np.float32))
    vectors = sample_points(points, int(np.clip(6 * d, 1024, 4096)) if d <= _LARGEST_PROJECTED else 128)
    centre, unit = robust_centre(vectors)
    row_lines = 4 * d / CACHE_LINE
    plain_cost = _lines_read(row_lines / 2 + 3, _CODE_K, row_lines, 0)
    best, best_cost = codebook(centre, unit, 32, None), plain_cost
    if sample.nodes.shape[1] < _CODE_NEIGHBORS:
        return best
    neighbors = network.first_row[sample.nodes[:_CODE_QUERIES, :_CODE_NEIGHBORS]]
    places = np.arange(neighbors.size, dtype=np.int32).reshape(neighbors.shape)
    estimates, principal_axes = np.empty(neighbors.shape, np.float32), None
    for bits, coordinates, projected in _code_shapes(d):
        lines, matrix_lines = record_lines(coordinates, bits), projected * d * coordinates / CACHE_LINE
        if _lines_read(lines, _CODE_K + 2, row_lines, matrix_lines) >= best_cost:
            continue
        axes = None
        if projected:
            principal_axes = _principal_axes(vectors, centre) if principal_axes is None else principal_axes
            axes = np.linalg.qr(random.standard_normal((coordinates, coordinates)))[0] @ principal_axes[:coordinates]
        book = codebook(centre, unit, bits, axes)
        trial = encode_rows(book, rows, neighbors.ravel(), lifts(nodes.columns, neighbors.ravel()), by_product, threads)
        scratch = Projector.empty(trial), Steering.empty(trial, 1)
        estimate_scores(trial, sample.queries[: len(places)], places, by_product, *scratch, estimates)
        ranks = np.argsort(np.argsort(estimates, axis=1, kind="stable"), axis=1)[:, :_CODE_K]
        # A query whose neighbours the codes cannot rank is asked again without them.
        served = ranks.max(axis=1) < _DEEPEST_RANKING
        depth = float(np.quantile(ranks[served], 0.995)) + 1 if served.any() else _DEEPEST_RANKING
        cost = _lines_read(lines, depth, row_lines, matrix_lines) + 2 * (1 - served.mean()) * plain_cost
        if cost < best_cost:
            best, best_cost = book, cost
    return best


def _lines_read(node_lines: float, depth: float, row_lines: float, matrix_lines: float) -> float:
    """A model of one search. Noisier codes need a deeper ranking and a wider beam; the projection stays in cache."""
    return 12 * (30 + depth) * (node_lines + 1) + depth * row_lines + matrix_lines / 8


def _code_shapes(d: int) -> Iterator[tuple[int, int, bool]]:
    """(bits, coordinates, projected), narrowest first."""
    shapes = {(bits, d, False) for bits in (4, 8)}
    for lines in (1, 2, 3, 4, 5, 6, 8, 12, 16) if d <= _LARGEST_PROJECTED else ():
        shapes |= {(bits, min(d, (lines * CACHE_LINE - FACTOR_BYTES) * 8 // bits), True) for bits in (4, 8)}
    yield from sorted(shapes, key=lambda shape: (record_lines(shape[1], shape[0]), shape[2], -shape[0]))


def _principal_axes(vectors: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """One axis a row, widest first. Rows count by direction alone, so that an outlier cannot claim an axis."""
    directions = vectors - centre
    directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-300)
    directions = directions.astype(np.float32)
    return np.linalg.eigh(directions.T @ directions)[1].T[::-1].astype(np.float64)


def calibrate(searcher: GraphSearcher, nodes: Scan, sample: Sample, recall: float, threads: int) -> Beams:
    """Measure misses on a ladder of beams. A query that is answered in full is not asked again at a wider beam."""
    network, count = searcher.network, len(sample.queries)
    searcher = GraphSearcher(network._replace(next_copy=np.full_like(network.next_copy, -1)), searcher.codes)
    no_tail, sign = nodes._replace(rows=nodes.rows[:0]), 1 if nodes.columns.metric == L2 else -1
    rungs: list[tuple[int, int, float]] = []
    for k in sorted({min(k, sample.nodes.shape[1]) for k in CALIBRATED_K} - {0}):
        asked, weight, beam, floor = np.arange(count), 1.0, max(1, k // 2), 0.5 / (count * k)
        if sample.hidden[0] >= 0:
            weight = float(np.interp(k, CALIBRATED_K, _HIDDEN_ROW_WEIGHTS))
        while True:
            if len(asked) * max(beam, k) > _VISITS_A_RUNG and len(asked) > 64:
                asked, weight = asked[::2], weight * len(asked) / len(asked[::2])
                continue
            request, trace = Request(k, beam, 0, beam, -1, NO_FILTER), new_trace(len(asked), sample.hidden[asked])
            values, found, _ = Route(searcher, no_tail, request, k).search(sample.queries[asked], threads, trace)
            kth = sample.losses[asked, k - 1, None]
            values[found[:, 0] < 0] = -sign * np.inf  # A scan answers these, and misses nothing.
            missed = np.count_nonzero(sign * values > kth + 2e-7 * np.abs(kth), axis=1)
            share = max(weight * missed.sum() / (count * k), floor)
            rungs.append((k, beam, min(share, rungs[-1][2]) if rungs and rungs[-1][0] == k else share))
            if share <= max(floor, min(0.002, (1 - recall) / 2)) or beam >= len(network.near):
                break
            asked, beam = asked[missed > 0], math.ceil(beam * (_BEAM_STEP if share < 0.1 else _BEAM_STEP**2))
    k_column, beams, misses = zip(*rungs or [(1, 1, 1e-9)], strict=True)
    return Beams(np.array(k_column, np.int64), np.array(beams, np.int64), np.array(misses, np.float64))
