"""Kinds of data that the codes, the calibration or the build once served badly: recall, and work that is counted."""

from dataclasses import replace

import numpy as np
import pytest

import oracle
from indexes import built, cases, filled, search_by, violations
from navindex.builders.certify import rounds
from navindex.search import costs
from navindex.search.calibration import NO_SCALE
from navindex.search.scan.plan import ScanPlan
from oracle import gaussian, low_rank

pytestmark = pytest.mark.full_calibration

COUNT = 6300


def sparse(count, d, filled_in):
    rows = np.zeros((count, d), np.float32)
    np.put_along_axis(rows, np.argsort(gaussian(count, d, 1), axis=1)[:, :filled_in], 1, axis=1)
    return rows


def with_wide_axes(rows):
    rows = rows.copy()
    rows[:, [3, 40, 77]] = 100 * (gaussian(len(rows), 3, 2) + 2)
    return rows


KINDS = {
    "sparse": ("cosine", sparse(COUNT, 256, 4) * np.exp(gaussian(COUNT, 256, 2) / 3)),
    "wide axes": ("cosine", with_wide_axes(low_rank(COUNT, 30, 1, 256) / 5)),
    "bits": ("l2", (low_rank(COUNT, 20, 1, 128) > 0).astype(np.float32)),
    "latent factors": ("ip", low_rank(COUNT, 12, 1) * np.exp(gaussian(COUNT, 1, 2))),
    "unequal norms": ("l2", gaussian(COUNT, 32) * np.exp(gaussian(COUNT, 1, 2))),
    "tight clusters": ("l2", gaussian(30, 48, 1)[np.arange(COUNT) % 30] * 100 + gaussian(COUNT, 48) / 10),
    "noise": ("l2", gaussian(COUNT, 128)),
    "points": ("l2", gaussian(COUNT, 3)),
}


# At this size the other kinds are quicker to scan, and most walks of the sparse rows are given up for a scan.
WALKED = {"wide axes", "bits", "latent factors"}


def recall(plan, index, rows, queries, **how):
    return oracle.recall(rows, queries, search_by(plan, index, queries, **how)[1], index.metric)


@pytest.fixture(params=cases(["scan", "walk"], ["walk"]))
def plan(request, monkeypatch):
    if request.param == "walk":
        monkeypatch.setattr(costs, "PAIR_CYCLES", 300)
    return request.param


@pytest.fixture
def rechecks(monkeypatch):
    """The close calls and uncovered pairs of each round of a build, which is where its time goes when it is slow."""
    counts = []
    real = rounds.sweep

    def counted(*arguments):
        found = real(*arguments)
        counts.append(found.exact_checks + len(found.sources))
        return found

    monkeypatch.setattr(rounds, "sweep", counted)
    return counts


@pytest.mark.parametrize("kind", cases(KINDS, ["wide axes"]))
def test_the_recall_holds_and_the_work_stays_below_a_scans(kind, rechecks):
    metric, rows = KINDS[kind]
    queries, rows = rows[:300], rows[300:]
    index = built(rows, metric)
    plan = "walk" if kind in {*WALKED, "sparse"} else "scan"
    assert recall(plan, index, rows, queries, most_scanned=0.1 if kind in WALKED else 0.9) >= 0.98
    assert index.verify().ok
    assert sum(rechecks) < len(rows) ** 2 / 2
    work = index.count_distances(queries, 10).mean()
    assert work < len(rows) / (4 if kind in WALKED else 1) if plan == "walk" else work == len(rows)


def test_a_few_wide_axes_do_not_drive_an_exact_scan_off_the_codes():
    rows = gaussian(5000, 256)
    queries = with_wide_axes(gaussian(64, 256, 1))
    index = filled(rows, "ip")
    assert not ScanPlan(index._manager.snapshot.scan(1), 10).needs_floats(queries)
    assert recall("scan", index, rows, queries, exact=True) == 1


@pytest.mark.usefixtures("slow_scans")
def test_near_copies_do_not_fool_the_calibration():
    rows = np.repeat(low_rank(600, 16, 1), 10, axis=0) + gaussian(6000, 64, 2) / 10
    assert recall("walk", built(rows), rows, low_rank(500, 16, 3)) >= 0.98


@pytest.mark.slow
def test_queries_that_drift_with_the_rows_keep_their_recall_by_being_scanned():
    rows = np.vstack([low_rank(6000, 3, 1), low_rank(1700, 24, 2)])
    index = built(rows[:6000])
    index.add(rows[6000:])
    index.build()
    # The slack that suited the old rows takes in nearly all the new ones, so most of these walks are given up.
    assert recall("walk", index, rows, low_rank(500, 24, 3), most_scanned=1) >= 0.98


def test_updates_calibrate_again_once_they_have_changed_more_than_a_few_nodes(monkeypatch):
    monkeypatch.setattr(costs, "PAIR_CYCLES", 300)
    rows = low_rank(1300, 24, 1)
    index = built(rows[:1197])
    calibration = index._manager.snapshot.built.tuning.calibration
    index.add(rows[1197:1200])
    index.build()
    old = index._manager.snapshot.built
    assert old.tuning.calibration is calibration
    # As if the rows so far had been so easy that the least beam served.
    easy = calibration.default._replace(slack=0 * calibration.default.slack, beam=calibration.default.k)
    index._manager.snapshot.built = replace(
        old, tuning=old.tuning._replace(calibration=calibration._replace(default=easy, scale=NO_SCALE))
    )
    queries = low_rank(300, 24, 3)
    assert recall("walk", index, rows[:1200], queries) < 0.95
    index.add(rows[1200:])
    index.build()
    assert recall("walk", index, rows, queries) >= 0.98


@pytest.mark.slow
def test_ties_cost_a_build_no_more_rechecks_than_dense_rows_do(rechecks):
    built(gaussian(600, 512), "cosine")
    dense = sum(rechecks)
    rechecks.clear()
    rows = sparse(600, 512, 3)
    index = built(rows, "cosine")
    assert sum(rechecks) <= 4 * dense and violations(index, rows) == 0


def test_a_beam_finds_the_long_rows_that_win_under_inner_product():
    rows = gaussian(4000, 64) * np.exp(0.3 * gaussian(4000, 1, 1))
    assert recall("walk", built(rows, "ip"), rows, gaussian(500, 64, 2), beam=80) >= 0.95


def test_sample_queries_teach_edges_that_make_queries_unlike_the_rows_cheaper(monkeypatch):
    monkeypatch.setattr(costs, "PAIR_CYCLES", 300)
    widths = np.exp(np.linspace(2, -2, 32, dtype=np.float32))
    rows = gaussian(8000, 32) * widths
    queries = gaussian(4500, 32, 1) / widths + 3
    index = built(rows, "ip")
    before = recall("walk", index, rows, queries[:500], beam=20)
    index.calibrate(queries[500:])
    assert index.info()["learned_edges"] > 0
    assert 1 - recall("walk", index, rows, queries[:500], beam=20) < (1 - before) / 2
    assert recall("walk", index, rows, queries[:500]) >= 0.98
