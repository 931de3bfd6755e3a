"""Any order of calls, against a dictionary."""

import io
import itertools
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule, run_state_machine_as_test

import navindex
import oracle
from indexes import METRICS, assert_same, assert_true_values, cases, filled, positions, violations
from navindex.index import state, upkeep

pytestmark = [pytest.mark.usefixtures("slow_scans"), pytest.mark.filterwarnings("ignore:rounding to precision")]
D = 5
WRITING_MODULES = ("navindex.index.", "navindex.storage.")


class InjectedError(MemoryError):
    pass


def fails_at(step, write, manager):
    """Raise in `write` at its `step`-th call, unless it has taken effect by then. Returns whether that happened."""
    steps = itertools.count()
    before = manager.snapshot

    def hook(frame, event, function):
        caller = frame.f_back if event == "call" else frame
        is_step = event == "call" or (event == "c_call" and function.__name__ != "__exit__")
        now = manager.snapshot
        is_pending = (now.count, now.version, now.built) == (before.count, before.version, before.built)
        if is_step and is_pending and caller.f_globals["__name__"].startswith(WRITING_MODULES) and next(steps) == step:
            raise InjectedError

    sys.setprofile(hook)
    try:
        write()
    except InjectedError:
        return True
    finally:
        sys.setprofile(None)
    return False


def whole_state(index):
    index.save(file := io.BytesIO(), keep_removed=True)
    return file.getvalue()


class Machine(RuleBasedStateMachine):
    def __init__(self, path):
        super().__init__()
        self.path = path
        self.failing_steps = ()
        self.failures = 0

    @rule(first=st.integers(0, 30), stride=st.sampled_from([7, 40, 200]))
    def make_the_next_write_fail(self, first, stride):
        self.failing_steps = itertools.count(first, stride)

    def write(self, call):
        """Make a change. Each attempt that is made to fail before that must leave the index as it was."""
        steps = () if self.index.background else self.failing_steps  # Its thread would change the state too.
        self.failing_steps = ()
        before = steps and whole_state(self.index)
        results = []
        for step in steps:
            if not fails_at(step, lambda: results.append(call()), self.index._manager):
                return results[0]
            self.failures += 1
            assert whole_state(self.index) == before
            self.holds_the_model()
            self.index.remove([])
            snapshot = self.index._manager.snapshot
            assert snapshot.table.id_table.slots.max() == snapshot.count - 1
        return call()

    @initialize(
        metric=st.sampled_from(METRICS),
        alpha=st.sampled_from([1, 1.1]),
        scale=st.sampled_from([1.5, 1000]),
        seed=st.integers(0, 999),
        certify=st.sampled_from([True, "reachable"]),
        background=st.booleans(),
        precision=st.sampled_from([32, 16, 8]),
    )
    def start(self, metric, alpha, scale, seed, certify=True, background=False, precision=32):
        self.random, self.scale = np.random.default_rng(seed), scale
        rows = self.draw(400)
        self.index = filled(rows, metric, alpha=alpha, certify=certify, background=background, precision=precision)
        self.model, self.next_id = dict(enumerate(self.as_stored(rows, range(400)))), len(rows)
        self.guarantee = "navigable" if certify is True else "reachable"
        self.allow = self.index.filter(range(0, 2000, 3))
        if not background:
            self.index.build()

    def draw(self, count):
        """Whole numbers, so that ties are exact. At the small scale many rows are equal."""
        return np.rint(self.random.standard_normal((count, D)) * self.scale).astype(np.float32)

    def as_stored(self, rows, ids):
        """Rows may be rounded as they come. From then on they must never change."""
        if self.index.precision > 8 or self.scale < 10:
            return rows
        stored = self.index.reconstruct(ids)
        np.testing.assert_allclose(stored, rows, atol=self.scale / 10)
        return stored

    @property
    def rows(self):
        return np.array(list(self.model.values()), np.float32).reshape(-1, D)

    @rule(count=st.sampled_from([1, 7, 30, 200]), own_ids=st.booleans(), copies=st.booleans())
    def add(self, count, own_ids, copies):
        rows, ids = self.draw(count), np.arange(self.next_id, self.next_id + count)
        if copies and self.model:
            rows[::2] = self.random.choice(self.rows, len(rows[::2]))
        if own_ids:
            ids = self.random.choice(np.setdiff1d(np.arange(ids[-1] + 1), list(self.model)), count, replace=False)
        self.write(lambda: self.index.add(rows, ids if own_ids else None))
        self.model.update(zip(ids.tolist(), self.as_stored(rows, ids), strict=True))
        self.next_id = max(self.next_id, int(ids.max()) + 1)

    @rule(count=st.sampled_from([1, 20, 150]), readers=st.integers(0, 2))
    def upsert(self, count, readers):
        """Meanwhile other threads must see each id that was there before, exactly once."""
        ids = self.random.permutation(self.next_id + count)[:count].tolist()
        kept = sorted(self.model.keys() & set(ids))
        rows = self.draw(count)
        with ThreadPoolExecutor(2) as pool:
            looks = [pool.submit(self.index.search, rows[:1], count, allow=kept) for _ in range(3 * readers)]
            self.write(lambda: self.index.upsert(rows, ids))
        for look in looks:
            assert sorted(look.result()[1][0, : len(kept)]) == kept
        self.model = {identifier: row for identifier, row in self.model.items() if identifier not in kept}
        self.model.update(zip(ids, self.as_stored(rows, ids), strict=True))
        self.next_id = max(self.next_id, max(ids) + 1)

    @rule()
    def search_with_the_prepared_filter(self):
        allowed = [identifier for identifier in sorted(self.model) if identifier in range(0, 2000, 3)]
        found = self.index.search(self.draw(1), len(allowed) + 1, allow=self.allow)[1][0]
        assert sorted(found) == [-1, *allowed]

    @rule()
    def wait(self):
        assert self.index.wait(600)
        assert not self.index.background or self.index.guarantee == self.guarantee
        assert self.index.verify().ok

    @rule(count=st.sampled_from([1, 2, 3, 5, 8, 60, 500]))
    def remove(self, count):
        ids = self.random.permutation(self.next_id)[:count].tolist()
        removed = self.write(lambda: self.index.remove(ids))
        assert removed == sum(self.model.pop(identifier, None) is not None for identifier in ids)

    @rule(k=st.sampled_from([1, 4, 30]), filtered=st.booleans())
    def search(self, k, filtered):
        rows, queries, metric = self.rows, self.draw(9), self.index.metric
        allowed = np.flatnonzero(self.random.random(len(rows)) < (0.7 if filtered else 1))
        allow, hits = self.index.ids[allowed] if filtered else None, min(k, len(allowed))
        for how in ({"exact": True}, {}, {"approximation": 1} if self.guarantee == "navigable" else {}):
            values, found = self.index.search(queries, k, allow=allow, **how)
            assert (found[:, hits:] == -1).all()
            if hits:
                values, places = values[:, :hits], positions(self.index, found[:, :hits])
                assert np.isin(places, allowed).all()
                assert_true_values(rows, queries, values, places, metric)
                if how:
                    best = oracle.top_k(rows[allowed], queries, hits, metric)[0]
                    np.testing.assert_allclose(values, best, rtol=1e-6, atol=5e-7)

    @rule()
    def find_every_row(self):
        if self.index.metric != "ip":
            best = 0 if self.index.metric == "l2" else self.rows.any(axis=1)
            np.testing.assert_allclose(self.index.search(self.rows, 1, beam=1)[0][:, 0], best, atol=5e-7)

    @rule()
    def build(self):
        self.write(self.index.build)
        assert self.index.guarantee == self.guarantee
        assert not (self.model and self.index.certified) or violations(self.index, self.rows) == 0

    @rule(mmap=st.booleans(), keep_removed=st.booleans())
    def save_and_load(self, mmap, keep_removed):
        queries = self.draw(5)
        before = self.index.search(queries, 3)
        is_whole = keep_removed or not self.index.info()["removed_rows"]
        self.index.save(self.path, keep_removed=keep_removed)
        self.index = navindex.load(self.path, mmap=mmap)
        assert keep_removed or self.index.info()["removed_rows"] == 0
        # In the background the graph may have moved on between the search and the save.
        if is_whole and not self.index.background:
            assert_same(self.index.search(queries, 3), before)
        self.find_every_row()

    @invariant()
    def holds_the_model(self):
        assert len(self.index) == len(self.model)
        assert (0 in self.index) == (0 in self.model)
        assert self.index.ids.tolist() == list(self.model)
        np.testing.assert_allclose(self.index.reconstruct(list(self.model)), self.rows, rtol=1e-6)


@pytest.fixture
def updates(small_sample, monkeypatch):
    """Makes small indexes update their graphs, and counts the updates by kind."""
    updates, real = Counter(), upkeep.update_graph

    def counted(snapshot, built, *rest):
        if (changed := real(snapshot, built, *rest)) is not None:
            updates["grown"] += snapshot.count > built.rows
            updates["repaired"] += changed.built.history.dropped_nodes > built.history.dropped_nodes
            updates["with removed rows"] += changed.removed > 0
        return changed

    monkeypatch.setattr(upkeep, "update_graph", counted)
    monkeypatch.setattr(state, "MIN_TAIL", 16)
    monkeypatch.setattr(state, "MAX_ROWS_WITHOUT_GRAPH", 32)
    monkeypatch.setattr(upkeep, "STAGE_TARGETS", 150)
    return updates


@pytest.mark.parametrize("examples", [5, pytest.param(40, marks=pytest.mark.slow)])
def test_any_order_of_calls_matches_the_model(examples, tmp_path, updates):
    options = settings(max_examples=examples, stateful_step_count=30)
    run_state_machine_as_test(lambda: Machine(tmp_path / "index"), settings=options)
    assert updates.total() > 0 or examples < 40


@pytest.mark.parametrize(
    ("precision", "mmap", "stride"),
    [(8, True, 9), *(pytest.param(bits, mmap, 1, marks=pytest.mark.slow) for bits, mmap in [(32, True), (16, False)])],
)
def test_a_write_that_fails_at_any_step_leaves_nothing(precision, mmap, stride, tmp_path, updates):
    machine = Machine(tmp_path / "index")
    machine.start("l2", 1, scale=1000, seed=0, precision=precision)
    machine.save_and_load(mmap, keep_removed=True)
    writes = [
        (1, lambda: machine.add(count=7, own_ids=True, copies=False)),  # The table grows.
        (1, lambda: machine.upsert(count=1, readers=0)),
        (1, lambda: machine.remove(count=2)),
        (4 * stride if stride > 1 else 1, machine.build),  # An update that compacts.
        (1, lambda: machine.remove(count=40)),
        (stride, lambda: machine.upsert(count=300, readers=1)),  # Now over a quarter is removed, which compacts too.
    ]
    for every, write in writes:
        machine.failures = 0
        machine.failing_steps = itertools.count(0, every)
        write()
        assert machine.failures > 5
        machine.holds_the_model()
    assert updates["repaired"] and machine.index.info()["removed_rows"] == 0
    machine.find_every_row()


@pytest.mark.parametrize("metric", cases(METRICS, ["ip"]))
@pytest.mark.parametrize(
    ("alpha", "precision"),
    [(1, 32), (1.1, 8), *(pytest.param(*pair, marks=pytest.mark.slow) for pair in [(1.1, 32), (1, 16)])],
)
def test_every_kind_of_update_matches_the_model(metric, alpha, precision, tmp_path, updates):
    """Hypothesis draws other orders whenever the source changes, and some of them miss a kind."""
    machine = Machine(tmp_path / "index")
    machine.start(metric, alpha, scale=1000, seed=0, precision=precision)
    for _ in range(2):
        machine.remove(count=5)
        machine.add(count=60, own_ids=False, copies=True)
        machine.search(k=4, filtered=False)
        machine.find_every_row()
        machine.save_and_load(mmap=False, keep_removed=True)
        machine.build()
        machine.holds_the_model()
    assert min(updates[kind] for kind in ("grown", "repaired", "with removed rows")) > 0, updates
