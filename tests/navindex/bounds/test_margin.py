"""An edge that covers with the margin still covers exactly, for a search, and for the proof."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from awkward_rows import Case, on_every_shape
from exact import exact_scores, fractions
from navindex.builders.geometry import Geometry
from navindex.kernels.compiler.jit import kernel
from navindex.search.scores import Queries, exact_score, load_query
from navindex.spaces.embedding import COSINE, L2, embed, row_norms
from navindex.spaces.margin import MARGIN
from navindex.spaces.points import Points, point_distance
from navindex.spaces.space import Space
from navindex.storage.table import NEVER, Columns


@kernel
def score_both_ways(points, columns, source, queries, built, searched):
    lane = 0
    for target in range(len(source)):
        load_query(columns, source, target, queries, lane)
        for node in range(len(source)):
            built[target, node] = point_distance(points, node, target)
            searched[target, node] = exact_score(columns, node, queries, lane)


@pytest.mark.parametrize("metric", ["l2", "cosine"])
@on_every_shape
def test_the_margin_is_more_than_any_two_readings_of_a_distance_can_disagree(metric, shape, draws):
    case = Case(shape, *draws)
    given_rows = np.vstack([case.rows, np.zeros(case.d, np.float32)])
    embedded = embed(given_rows, metric)
    points = Points.of(embedded[:, : case.d])
    points = points._replace(extra=embedded[:, -1].copy()) if metric == "cosine" else points
    ids = np.arange(len(given_rows))
    columns = Columns(
        points.rows, row_norms(given_rows), ids, np.full(len(ids), NEVER), COSINE if metric == "cosine" else L2
    )
    built, searched = np.empty((2, len(ids), len(ids)))
    score_both_ways(points, columns, given_rows, Queries.empty(case.d), built, searched)
    proved = Space.of_rows(embedded).distances(ids, ids[:, None])

    ratio = Fraction(Geometry.of(points, case.codes(points), 1.0).cover_factor)
    is_apart = built > 0
    for reading in exact_scores(embedded, embedded), fractions(searched), fractions(proved):
        assert not reading[~is_apart].any()
        # The worst case has the end's distance read too high and the source's too low.
        shares = reading[is_apart] / fractions(built[is_apart])
        assert shares.max(initial=1) <= ratio * shares.min(initial=1)


@given(st.floats(1, 1e60))
def test_the_ratio_of_a_build_keeps_the_margin_above_alpha_squared(alpha):
    case = Case("normal", 1, 0, "fitted")
    ratio = Geometry.of(Points.of(case.rows), case.codes(), alpha).cover_factor
    assert Fraction(ratio) / Fraction(alpha) ** 2 - 1 > Fraction(MARGIN) * Fraction(999_999, 1_000_000)
