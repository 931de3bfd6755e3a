from fractions import Fraction

import numpy as np
import pytest

from awkward_rows import Case, on_every_shape
from exact import exact_scores, fractions
from navindex.codes.int8 import encode_int8
from navindex.codes.walk import FACTOR_BYTES, UNBOUNDED, Projector, codebook, encode_rows
from navindex.codes.walk_query import _ERROR, _STEP, WalkQueries, distance_bound, estimate_scores
from navindex.kernels.compiler.jit import kernel
from navindex.kernels.small_tile import HAS_SMALL_TILE
from navindex.spaces.points import Points
from oracle import gaussian, scores


@kernel
def bound_estimates(codes, walk_queries, estimates, out):
    for node in range(len(out)):
        out[node] = distance_bound(codes, walk_queries, 0, node, estimates[node])


def encoded(rows, int8, bits, coordinates):
    """Walk codes, and the matrix that projects a row. No `coordinates` keeps the rows' own."""
    d = rows.shape[1]
    axes = np.linalg.qr(gaussian(d, min(d, coordinates)).astype(np.float64))[0].T if coordinates else None
    book = codebook(int8.centre, int8.unit, bits, axes)
    steps = book.axis_steps[: book.coordinates, None]
    codes = encode_rows(book, rows, Points.of(rows).row_of, np.zeros(len(rows), np.float32), False, 1)
    return codes, np.rint(axes / steps) * steps if coordinates else np.eye(d)


def ask(codes, query):
    """The bounds for one query, in units, and its coded form."""
    nodes = np.arange(len(codes.records), dtype=np.int32)[None]
    walk_queries, estimates = WalkQueries.empty(codes, 1), np.empty(nodes.shape, np.float32)
    bounds = np.empty(nodes.size)
    estimate_scores(codes, query[None], nodes, False, Projector.empty(codes), walk_queries, estimates)
    bound_estimates(codes, walk_queries, estimates[0], bounds)
    return bounds, walk_queries


def decoded(codes):
    """The points that the records stand for, and their biases."""
    levels = codes.records[:, :-FACTOR_BYTES]
    levels = np.hstack([levels & 15, levels >> 4]) if codes.bits == 4 else levels
    scales, biases = codes.records[:, -FACTOR_BYTES:].copy().view(np.float32).astype(np.float64).T
    return (levels[:, : codes.coordinates] - (2**codes.bits - 1) / 2) * -scales[:, None] / 2, biases


@on_every_shape
def test_the_walk_codes_never_overstate_a_distance(shape, draws):
    case = Case(shape, *draws)
    rows, queries = case.rows, case.queries
    squares = exact_scores(rows, queries) * Fraction(case.codes().unit) ** 2
    for bits, coordinates in (4, 0), (8, 0), (4, 130), (8, 1 + case.seed % 30):
        codes, _ = encoded(rows, case.codes(), bits, coordinates)
        bounds = np.array([ask(codes, query)[0] for query in queries])
        assert (fractions(bounds[bounds > 0]) ** 2 <= squares[bounds > 0]).all()


@pytest.mark.parametrize("shape", ["normal", "bytes", "wide column", "aligned int8 errors"])
def test_the_axes_project_a_query_as_their_matrix_does_and_overstate_no_distance(shape):
    case = Case(shape, 200, 1, "fitted")
    codes, matrix = encoded(case.rows, case.codes(), 4, 130)
    assert codes.distance_factor > 0.95 and bool(len(Projector.empty(codes).initial_sums)) == HAS_SMALL_TILE
    for query, squares in zip(case.queries, scores(case.rows, case.queries), strict=True):
        bounds, walk_queries = ask(codes, query)
        assert (bounds <= np.sqrt(squares) * codes.unit).all()
        levels = np.delete(walk_queries.levels[0], np.s_[120:128])[:130]
        turned = matrix @ (query.astype(np.float64) - codes.centre) * codes.unit
        gap = np.linalg.norm(levels * walk_queries.terms[0, _STEP] - turned)
        assert gap <= 1.05 * walk_queries.terms[0, _ERROR]


@pytest.mark.parametrize("bits", [4, 8])
def test_a_row_on_a_line_is_at_no_distance_from_itself_or_beyond_its_neighbour(bits):
    # On a line the codes lose nothing, so only the allowance for rounding stands between the bound and the truth.
    rows = np.exp(gaussian(4000, 1))
    codes, _ = encoded(rows, Case("normal", 1, 0, "origin").codes(), bits, 0)
    for query in rows[:100]:
        assert (ask(codes, query)[0] <= np.abs(rows[:, 0].astype(np.float64) - query[0]) * codes.unit).all()


@on_every_shape
def test_each_step_of_the_bound_holds_by_itself(shape, draws):
    # The steps are never all tight at once. Each has 1e-5 or more to spare, so float64 can judge it.
    case = Case(shape, *draws)
    rows = case.rows
    for bits, coordinates in (4, 0), (8, 0), (4, 130), (8, 1 + case.seed % 30):
        codes, matrix = encoded(rows, case.codes(), bits, coordinates)
        assert codes.distance_factor * np.linalg.norm(matrix, 2) < 1

        turned = (rows.astype(np.float64) - codes.centre) * codes.unit @ matrix.T
        bounded = codes.records[:, -FACTOR_BYTES] != UNBOUNDED
        points, biases = (part[bounded] for part in decoded(codes))
        errors, excesses = codes.records[bounded, -FACTOR_BYTES :: FACTOR_BYTES // 2].T
        assert (
            codes.distance_factor * np.linalg.norm(points - turned[bounded], axis=1) <= errors / 512 * np.sqrt(biases)
        ).all()
        squares = np.square(points).sum(axis=1)
        assert (biases - squares <= excesses / 256 * biases + 1e-4 * biases).all()

        room = codes.records.shape[1] - FACTOR_BYTES
        for query, target in zip(rows[:4], turned, strict=False):
            levels, terms = (part[0].astype(np.float64) for part in ask(codes, query)[1])
            if np.finfo(np.float32).tiny < terms[_STEP] < np.inf:
                point = np.delete(levels, range(room, room + FACTOR_BYTES))[: codes.coordinates] * terms[_STEP]
                rounding = 2.0**-23 * np.linalg.norm(point)  # Of the step, to float32.
                assert codes.distance_factor * np.linalg.norm(point - target) <= terms[_ERROR] + rounding


@pytest.mark.parametrize(("bits", "share"), [(4, 0.85), (8, 0.95)])
def test_the_walk_codes_bound_most_of_a_distance(bits, share):
    rows, queries = gaussian(200, 96), gaussian(5, 96, seed=1)
    codes, _ = encoded(rows, encode_int8(Points.of(rows), 1), bits, 96)
    bounds = np.array([ask(codes, query)[0] for query in queries])
    assert np.median(bounds / (np.sqrt(scores(rows, queries)) * codes.unit)) > share
