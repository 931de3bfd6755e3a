"""What the tests of NavigableIndex share."""

import io
import multiprocessing
import threading
import warnings
from contextlib import contextmanager

import numpy as np
import pytest

import navindex
import oracle
from navindex.search.scan.plan import ScanPlan

METRICS = ("l2", "ip", "cosine")
FLOAT32_MAX = np.finfo(np.float32).max


def cases(values, quick):
    """Parameters of which only the `quick` ones run in `make test`."""
    values = list(values)
    assert all(value in values for value in quick)
    return [
        pytest.param(
            *(value if isinstance(value, tuple) else [value]), marks=() if value in quick else pytest.mark.slow
        )
        for value in values
    ]


def filled(rows, metric="l2", ids=None, **options):
    index = navindex.NavigableIndex(np.shape(rows)[1], metric, **options)
    index.add(rows, ids)
    return index


def built(rows, metric="l2", ids=None, **options):
    index = filled(rows, metric, ids, **options)
    index.build()
    return index


def saved(index):
    index.save(file := io.BytesIO())
    return file.getvalue()


def reloaded(index):
    return navindex.load(io.BytesIO(saved(index)))


def assert_same(first, second):
    for one, other in zip(first, second, strict=True):
        np.testing.assert_array_equal(one, other)


def positions(index, found):
    """Ids as places among the live rows. An id that is not live is an error."""
    place = {-1: -1} | {identifier: number for number, identifier in enumerate(index.ids.tolist())}
    return np.array([place[identifier] for identifier in found.ravel().tolist()], int).reshape(found.shape)


def assert_true_values(rows, queries, values, places, metric="l2"):
    """Hits are distinct, best first, and carry their true distances or similarities."""
    assert (places >= 0).all()
    assert np.diff(np.sort(places, axis=1), axis=1).all()
    sign = 1 if metric == "l2" else -1
    true = sign * np.take_along_axis(oracle.scores(rows, queries, metric), places, 1)
    np.testing.assert_allclose(values, true, rtol=1e-6, atol=5e-7 if metric == "cosine" else 1e-44)
    assert (sign * np.diff(values, axis=1) >= 0).all()


def violations(index, rows):
    """A naive count over all pairs, in the space that the index's metric stands for."""
    graph, rows = index.graph, np.asarray(rows, np.float64)
    assert len(graph) == len(rows)
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    if index.metric == "cosine":
        units = rows / np.where(norms > 0, norms, 1)
        if index.precision < 32:  # Rounded rows can differ in their last bit alone, which `reconstruct` may lose.
            stored = index._manager.snapshot.table.floats(len(rows))
            np.testing.assert_allclose(stored, units, atol=3e-7)
            units = stored
        rows = np.hstack([units, norms == 0])
    elif index.metric == "ip":
        rows = np.hstack([rows, np.sqrt(index._manager.snapshot.built.history.radius**2 - norms**2)])
    return oracle.vector_violations(rows.astype(np.float32), graph, index.alpha)


@contextmanager
def scanned_queries():
    """A list with the size of each batch that this thread scans meanwhile, by plan or after giving its walks up."""
    sizes, real, thread = [], ScanPlan.search, threading.current_thread()

    def search(plan, queries, threads):
        sizes.append(len(queries) if threading.current_thread() is thread else 0)
        return real(plan, queries, threads)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ScanPlan, "search", search)
        yield sizes


def search_by(plan, index, queries, k=10, most_scanned=0.1, **how):
    """`index.search`, which must "scan" all queries, or "walk" all but the share `most_scanned` to the end."""
    index.search(queries[:1], k, **how)  # Any build that is due scans queries of its own.
    with scanned_queries() as sizes:
        answer = index.search(queries, k, **how)
    scanned = sum(sizes) / len(queries)
    assert scanned <= most_scanned if plan == "walk" else scanned == 1, (scanned, index.info()["plan"])
    return answer


def assert_right(index, rows, queries, plan=None, most_scanned=0.1):
    """Default recall holds, each row finds itself or an equal one, and the graph is navigable.

    Unless the `plan` is given, 100 different rows or more must be walked, for which small sets need `slow_scans`.
    """
    can_walk = len(np.unique(rows, axis=0)) >= 100
    plan = plan or ("walk" if can_walk else "scan")
    values, found = search_by(plan, index, queries, min(10, len(rows)), most_scanned)
    assert index.certified
    assert index.ntotal == len(rows)
    assert_true_values(rows, queries, values, positions(index, found), index.metric)
    assert oracle.recall(rows, queries, positions(index, found), index.metric) >= 0.98
    if index.metric != "ip":
        values, found = index.search(rows, 1, beam=1)
        if index.metric == "l2":
            np.testing.assert_array_equal(rows[positions(index, found)[:, 0]], rows)
        np.testing.assert_allclose(values[:, 0], 0 if index.metric == "l2" else rows.any(axis=1), atol=1e-6)
    assert violations(index, rows) == 0


def start_child(work, *arguments, method="fork"):
    if method not in multiprocessing.get_all_start_methods():
        pytest.skip(f"needs {method}")
    child = multiprocessing.get_context(method).Process(target=work, args=arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # Forking beside threads is what users do.
        child.start()
    return child


def assert_child_succeeds(work, *arguments, method="fork"):
    child = start_child(work, *arguments, method=method)
    child.join(300)
    child.kill()
    assert child.exitcode == 0


def assert_answers_and_grows(index, queries, expected):
    """For a child process, which has to import what it runs."""
    assert_same(index.search(queries, 10), expected)
    index.add(queries)
    index.build()
    assert not index.search(queries, 1, beam=1)[0].any()
