from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from awkward_rows import Case, on_every_shape
from exact import exact_scores, fractions
from indexes import cases
from navindex.builders.certify.panel import (
    FLOAT32,
    NO_DISCOUNTS,
    SCALE,
    UINT8,
    UINT16,
    Panel,
    covered_lanes,
    edge_discounts,
    fill_rows,
    lower_bound,
    miss_limits,
    possible_lanes,
    set_targets,
    upper_bound,
)
from navindex.builders.geometry import Geometry
from navindex.codes.coarse_queries import longest_half
from navindex.codes.int8 import NORM, encode_int8
from navindex.graph.edges import Edges
from navindex.kernels.compiler.jit import kernel
from navindex.kernels.small_tile import HAS_SMALL_TILE
from navindex.kernels.vector import store
from navindex.spaces.points import Points
from oracle import gaussian, scores

pytestmark = pytest.mark.slow  # These compile large kernels of their own.

PANEL_TYPES = pytest.mark.parametrize("panel_type", [UINT8, UINT16, FLOAT32])


@kernel
def read_panel(panel, geometry, nodes, targets, bounds, masks):
    set_targets(panel, geometry, targets)
    fill_rows(panel, geometry, nodes, nodes)
    for node in nodes:
        for lane in range(len(targets)):
            bounds[0, node, lane] = lower_bound(panel, node, lane)
            bounds[1, node, lane] = upper_bound(panel, node, lane)
        for end in nodes:
            masks[0, node, end] = covered_lanes(panel, node, end)
            masks[1, node, end] = ~possible_lanes(panel.bounds, panel.widths, end, miss_limits(panel, node))


def claims(panel, geometry):
    """Bounds by node and target, then "surely covers" and "surely misses" by source, end and target."""
    nodes, targets = geometry.nodes, geometry.nodes[:64]
    bounds, masks = np.empty((2, len(nodes), len(targets))), np.empty((2, len(nodes), len(nodes)), np.int64)
    read_panel(panel, geometry, nodes, targets, bounds, masks)
    return *bounds, *(masks[..., None] >> targets & 1).astype(bool)


def covers_exactly(squares, ratio):
    """By source, end and target. Ranks compare as the fractions do, and far sooner."""
    both = np.stack([squares, Fraction(ratio) * squares]) * 2**400
    source, end = np.unique(np.frompyfunc(int, 1, 1)(both), return_inverse=True)[1].reshape(both.shape)
    return end[None] < source[:, None]


@on_every_shape
def test_a_panel_encloses_every_distance_and_its_verdicts_are_those_of_exact_arithmetic(shape, draws):
    case = Case(shape, *draws)
    rows = case.rows
    points = Points.of(rows)
    if case.d > 1 and case.seed % 2 and case.centre != "origin":
        points = Points.of(rows[:, 1:])._replace(extra=rows[:, 0].copy())
    squares = exact_scores(rows, rows)
    for alpha in 1.0, 1.0004, 1.2:
        geometry = Geometry.of(points, case.codes(points, is_rotated=case.seed > 500), alpha)
        covers = covers_exactly(squares, geometry.cover_factor)
        for panel_type in UINT8, UINT16, FLOAT32:
            panel = Panel.empty(geometry, panel_type, len(rows))
            low, high, sure, missed = claims(panel, geometry)
            assert covers[sure].all() and not covers[missed].any()
            if alpha != 1.0004:
                scaled = squares * Fraction(panel.block_stats[SCALE])
                assert (low <= scaled).all() and (scaled < high).all()


@pytest.mark.skipif(not HAS_SMALL_TILE, reason="another instruction set is in use")
@on_every_shape
def test_coarse_targets_keep_every_bound_and_lead(shape, draws):
    case = Case(shape, *draws)
    points = Points.of(case.rows)
    geometry = Geometry.of(points, case.codes(is_rotated=case.seed > 500), 1.0)
    squares, longest = exact_scores(case.rows, case.rows), longest_half(geometry.codes.values)
    panel = Panel.empty(geometry, UINT16, len(squares)).with_coarse_targets(longest)
    low, high, _, _ = claims(panel, geometry)
    scaled = squares * Fraction(panel.block_stats[SCALE])
    assert (low <= scaled).all() and (scaled < high).all()
    sources = geometry.nodes
    discounts = edge_discounts(geometry, Edges.from_pairs(sources, sources ^ 1, len(sources)), sources)
    assert_leads_hold(geometry, discounts, squares, sources ^ 1, longest)


@PANEL_TYPES
@pytest.mark.parametrize("alpha", cases([1.0, 1.0004, 1.002, 1.2, 3.0], [1.0, 1.2]))
def test_verdicts_hold_among_many_close_calls(alpha, panel_type):
    # Whole numbers have exact codes, so no width hides the rounding of the limits. Their squares are exact in float64.
    points = Points.of(np.random.default_rng(0).integers(0, 256, (300, 3)))
    geometry = Geometry.of(points, encode_int8(points, 1), alpha)
    _, _, sure, missed = claims(Panel.empty(geometry, panel_type, 300), geometry)
    squares = scores(points.rows[:64], points.rows)
    covers = geometry.cover_factor * squares[None] < squares[:, None]
    assert covers[sure].all() and not covers[missed].any()
    assert (sure | missed).mean() > 0.6


def assert_leads_hold(geometry, discounts, squares, ends, longest=0.0):
    """An edge is taken to cover where its lead is not negative, so that must never exceed the true lead."""
    panel = Panel.empty(geometry, UINT16, len(ends))._replace(discounts=discounts)
    panel = panel.with_coarse_targets(longest) if longest else panel
    claims(panel, geometry)
    bounds = panel.bounds[:, : len(ends)].astype(int)
    leads = bounds - panel.source_margins[:, None] - (bounds[ends] + 1)
    true_leads = (squares - Fraction(geometry.cover_factor) * squares[ends]) * Fraction(panel.block_stats[SCALE])
    is_open = (bounds[ends] < panel.ceiling) & (panel.source_margins[:, None] < panel.ceiling)
    assert (leads < true_leads)[is_open].all()


@on_every_shape
def test_discounts_leave_a_margin_that_covers_the_errors_of_a_source_and_its_end(shape, draws):
    case = Case(shape, *draws)
    rows = case.rows
    geometry = Geometry.of(Points.of(rows), case.codes(), 1.0)
    sources, squares = geometry.nodes, exact_scores(rows, rows)
    norms = fractions(geometry.codes.stats[:, NORM])
    for flipped in 1, 2, 4:
        ends = sources ^ flipped
        discounts = edge_discounts(geometry, Edges.from_pairs(sources, ends, len(rows)), sources)
        lengths = norms + norms[ends] - fractions(discounts)
        assert ((discounts == 0) | ((lengths >= 0) & (squares[sources, ends] <= lengths**2))).all()

        # A measured discount is some way below the largest that the derivation allows.
        most = (norms + norms[ends] - np.sqrt(squares[sources, ends].astype(float))).astype(float) * (1 - 1e-6)
        for allowed in discounts, np.where(discounts > 0, most, 0).astype(np.float32):
            assert_leads_hold(geometry, allowed, squares, ends)


@pytest.mark.parametrize("alpha", [1.0, 1.0004])
def test_a_ratio_that_goes_into_the_widths_holds_up_to_the_ceiling(alpha):
    points = Points.of(np.linspace(-126, 126, 64)[:, None])
    geometry = Geometry.of(points, encode_int8(points, 1), alpha)
    assert_leads_hold(geometry, NO_DISCOUNTS, exact_scores(points.rows, points.rows), geometry.nodes ^ 1)


@kernel
def read_miss_limits(panel, out):
    for node in range(len(out)):
        store(out, node * out.shape[1], miss_limits(panel, node))


@pytest.mark.parametrize("panel_type", [UINT8, UINT16])
@given(st.floats(1.001, 1.5))
def test_a_miss_limit_makes_up_for_its_rounding(panel_type, alpha):
    points = Points.of(gaussian(255, 1))
    geometry = Geometry.of(points, encode_int8(points, 1), alpha)
    panel = Panel.empty(geometry, panel_type, 255)
    panel.bounds[:] = np.linspace(0, panel.ceiling - 1, panel.bounds.size).reshape(-1, 64)
    read_miss_limits(panel, limits := np.empty((255, 64)))
    assert (limits >= panel.bounds / geometry.cover_factor).all()


@PANEL_TYPES
def test_a_panel_decides_most_pairs_of_ordinary_rows(panel_type):
    points = Points.of(gaussian(64, 33))
    geometry = Geometry.of(points, encode_int8(points, 1), 1.0)
    _, _, sure, missed = claims(Panel.empty(geometry, panel_type, 64), geometry)
    assert (sure | missed).mean() > 0.8


@given(st.integers(0, 999))
def test_float32_rounding_does_not_carry_an_entry_across_a_whole_number(seed):
    # Exact codes leave no other error, and it takes many pairs for one to fall so near a whole number.
    points = Points.of(np.random.default_rng(seed).integers(0, 256, (100, 3)))
    geometry = Geometry.of(points, encode_int8(points, 1), 1.0)
    panel = Panel.empty(geometry, UINT16, 100)
    low, high, _, _ = claims(panel, geometry)
    scaled = scores(points.rows[:64], points.rows) * panel.block_stats[SCALE]
    assert (low <= scaled).all() and (scaled < high).all()


@PANEL_TYPES
def test_verdicts_hold_where_the_inverse_of_the_ratio_is_subnormal_in_float32(panel_type):
    points = Points.of(np.vstack([[[0], [2.6e-4], [8e18]], gaussian(20, 1)]))
    geometry = Geometry.of(points, encode_int8(points, 1), 3.6e22)
    geometry = geometry._replace(codes=geometry.codes._replace(unit=1.0))
    _, _, sure, missed = claims(Panel.empty(geometry, panel_type, 23), geometry)
    covers = covers_exactly(exact_scores(points.rows, points.rows), geometry.cover_factor)
    assert covers[sure].all() and not covers[missed].any()
