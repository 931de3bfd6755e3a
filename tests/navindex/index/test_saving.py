"""A save holds nothing that was removed, and destroys nothing that is not its own."""

import copy
import io
import pickle
import threading

import numpy as np
import pytest
import safetensors.numpy

import navindex
import oracle
from indexes import METRICS, assert_same, built, cases, filled, reloaded, saved
from navindex.index import saving, upkeep
from navindex.index.internals import column_names_of, labels_of, set_column_names, set_labels
from navindex.index.trailer import graph_to_bytes
from oracle import gaussian

ROWS = gaussian(660, 12)
IDS = 0x5EC2E7_00000 + 1001 * np.arange(len(ROWS))
QUERIES = gaussian(100, 12, 1)


def kept(index):
    """The file that still has the removed rows."""
    index.save(file := io.BytesIO(), keep_removed=True)
    return file.getvalue()


def traces(index, rows):
    """The bytes that stand for these rows in the file, while they are live."""
    arrays = safetensors.numpy.load(saved(index))
    names = ("rows", "codes.values", "rounded.high", "norms", "codes.stats")
    return [arrays[name][row].tobytes() for name in names if name in arrays for row in rows]


def assert_finds_every_row(index):
    assert index.verify().ok
    if index.metric != "ip":
        np.testing.assert_array_equal(index.search(index.reconstruct(index.ids), 1, beam=1)[1][:, 0], index.ids)


@pytest.mark.parametrize(
    ("metric", "options"),
    [
        *((metric, {}) for metric in METRICS),
        ("l2", {"precision": 8}),
        ("cosine", {"precision": 16}),
        ("l2", {"certify": "reachable"}),
        ("l2", {"method": "lazy"}),
        ("l2", {"alpha": 1.2}),
    ],
    ids=str,
)
def test_no_trace_of_a_removed_or_replaced_row_is_saved(metric, options):
    index = built(ROWS[:600], metric, IDS[:600], **options)
    index.add(ROWS[600:650], IDS[600:650])
    longest = int(np.linalg.norm(ROWS[:600], axis=1).argmax())
    secrets = [*traces(index, [7, longest, 620, 8]), *(IDS[row].tobytes() for row in (7, longest, 620))]
    index.remove(IDS[[7, longest, 620]])
    index.upsert(ROWS[650], IDS[8])
    before = kept(index)
    assert all(secret in before for secret in secrets)
    for content in saved(index), pickle.dumps(index):
        assert not [secret for secret in secrets if secret in content]
    assert kept(index) == before
    loaded = reloaded(index)
    facts = loaded.info()
    assert (facts["removed_rows"], facts["unbuilt_rows"], facts["guarantee"]) == (0, 50, index.guarantee)
    assert_same([loaded.ids, loaded.reconstruct(loaded.ids)], [index.ids, index.reconstruct(index.ids)])
    assert_finds_every_row(loaded)
    history = loaded._manager.snapshot.built.history
    assert history.dropped_nodes == 3  # The graph was repaired, and not built afresh.
    assert abs(history.radius / history.headroom - np.linalg.norm(ROWS[longest])) > 1e-4


def test_the_trailer_of_a_faiss_file_has_no_removed_row():
    index = built(ROWS[:300])
    index.remove([7])
    assert ROWS[7].tobytes() not in graph_to_bytes(index)
    assert ROWS[7].tobytes() in graph_to_bytes(index, keep_removed=True)


@pytest.mark.parametrize("has_graph", [False, True])
def test_with_no_removed_row_in_the_graph_nothing_is_built(has_graph, monkeypatch):
    index = (built if has_graph else filled)(ROWS[:300])
    index.add(ROWS[300:350])
    index.remove([320])
    monkeypatch.delattr(saving, "_repair_graph")
    assert ROWS[320].tobytes() not in saved(index)
    assert reloaded(index).info()["unbuilt_rows"] == (49 if has_graph else 349)


def test_copies_keep_removed_rows_and_build_nothing(monkeypatch):
    index = built(ROWS[:300])
    index.remove([7])
    monkeypatch.delattr(saving, "_repair_graph")
    for other in copy.copy(index), copy.deepcopy(index):
        assert kept(other) == kept(index)
        other.remove([8])
        assert 8 in index


def test_a_graph_whose_rows_are_all_removed_is_left_out():
    index = built(ROWS[:20], certify=False)
    index.build(certify=True)
    index.add(ROWS[20:200])
    index.remove(range(20))
    loaded = reloaded(index)
    assert "nodes" not in loaded.info() and loaded.certified
    assert_finds_every_row(loaded)


def test_a_row_stays_while_a_copy_of_it_is_live():
    index = built(np.vstack([ROWS[:200], ROWS[:5]]))
    index.remove([0, 201])
    loaded = reloaded(index)
    assert loaded.info()["nodes"] == 200 and loaded.verify().ok
    assert loaded.search(ROWS[:2], 1, beam=1)[1].ravel().tolist() == [200, 1]


@pytest.mark.parametrize("method", ["hybrid", "lazy", "greedy"])
@pytest.mark.parametrize("in_background", cases([False, True], [True]))
def test_a_costly_repair_gives_a_reachable_graph_that_becomes_navigable_again(method, in_background, monkeypatch):
    monkeypatch.setattr(saving, "MAX_CHECKED_NODES", 20)
    index = built(ROWS[:300], method=method, certify=False)
    index.build(certify=True)
    index.remove(range(15))
    content = saved(index)
    assert index.guarantee == "navigable" and ROWS[0].tobytes() not in content
    loaded = reloaded(index)
    with monkeypatch.context() as patch:
        patch.delattr(upkeep, "up_to_date")  # It is searched as it is.
        assert_finds_every_row(loaded)
        assert oracle.recall(ROWS[15:300], QUERIES, loaded.search(QUERIES, 10, approximation=1)[1] - 15) == 1
        assert loaded.guarantee == "reachable"
    loaded.remove([15])
    loaded = reloaded(loaded)
    assert (loaded.guarantee, loaded.method) == ("reachable", method)
    if in_background:
        loaded.background = True
        assert loaded.wait(600)
    else:
        loaded.build()
    assert loaded.guarantee == "navigable" and oracle.vector_violations(ROWS[16:300], loaded.graph, 1.0) == 0
    assert method != "greedy" or loaded.graph == navindex.build_graph(ROWS[16:300], method=method)


@pytest.mark.parametrize(("method", "alpha"), [("hybrid", 1), ("lazy", 1.05)])
def test_where_a_check_is_costly_a_few_removed_nodes_are_bypassed(method, alpha, monkeypatch):
    monkeypatch.setattr(saving, "MAX_CHECKED_NODES", 20)
    index = built(ROWS[:600], method=method, alpha=alpha)
    edges = len(index.graph.indices)
    guarantees = []
    for first in range(40):
        index.remove([first])
        index = reloaded(index)
        guarantees.append(index.guarantee)
        if not index.certified:
            break
        assert oracle.vector_violations(ROWS[first + 1 : 600], index.graph, alpha) == 0
        assert len(index.graph.indices) < 1.25 * edges
    assert guarantees[:2] == ["navigable"] * 2 and guarantees[-1] == "reachable"  # Bypasses do not pile up.


@pytest.mark.parametrize("precision", [32, 8])
def test_a_removed_row_cannot_be_worked_out_from_a_mean(precision):
    index = built(ROWS[:300], precision=precision)
    index.remove([0])
    arrays = safetensors.numpy.load(saved(index))
    for centre in arrays["codes.centre"], arrays["walk.centre"]:
        guess = 300 * centre.astype(np.float64) - ROWS[1:300].sum(axis=0, dtype=np.float64)
        assert np.linalg.norm(guess - ROWS[0]) > np.linalg.norm(ROWS[0])


def test_after_many_removals_the_file_has_fresh_near_edges():
    index = built(ROWS[:400])
    index.remove(range(95))
    loaded = reloaded(index)
    assert loaded.certified and loaded._manager.snapshot.built.history.dropped_nodes == 0
    assert_finds_every_row(loaded)


def test_writers_and_searches_go_on_during_a_save(monkeypatch):
    index = built(ROWS[:300])
    index.remove([7])
    repair = saving._repair_graph

    def write_meanwhile(*arguments):
        writer = threading.Thread(target=lambda: (index.upsert(ROWS[300:310], range(10)), index.build()), daemon=True)
        writer.start()
        writer.join(600)
        assert index.search(ROWS[300], 1)[1] == 0
        return repair(*arguments)

    monkeypatch.setattr(saving, "_repair_graph", write_meanwhile)
    loaded = reloaded(index)
    np.testing.assert_array_equal(loaded.reconstruct(loaded.ids), np.delete(ROWS[:300], 7, axis=0))
    assert_finds_every_row(loaded)


@pytest.mark.parametrize("precision", [32, 16, 8])
@pytest.mark.parametrize(("copies", "batch"), [(1, 1), (4, 1), (4, 4), (70, 70)])
def test_no_centre_is_a_removed_row(copies, batch, precision):
    """Centres are fitted on the first rows and on outliers, and the rows that follow go on using them."""
    secret = ROWS[0] + 100
    index = navindex.NavigableIndex(12, precision=precision)
    for _ in range(copies // batch):
        index.add(np.tile(secret, (batch, 1)))
    index.search(secret, 1, exact=True)
    for row in ROWS[1 : max(copies, 2)] + 100:
        index.add(row)
    index.remove(range(copies))
    arrays = safetensors.numpy.load(saved(index))
    centres = np.vstack([arrays["codes.centre"], *arrays.get("rounded.centres", [])])
    assert np.linalg.norm(centres - secret, axis=1).min() > 0.5
    np.testing.assert_allclose(index.reconstruct(index.ids), ROWS[1 : max(copies, 2)] + 100, atol=0.03)


def test_a_label_goes_with_its_row():
    index = built(ROWS[:50])
    set_labels(index, [f"user{number}@example.org" for number in range(50)])
    set_column_names(index, list("abcdefghijkl"))
    index.remove([3])
    index.upsert(ROWS[50], [4])
    assert b"user3@" not in saved(index)
    index.build()
    index.add(ROWS[51], [3])
    for each in index, reloaded(index):
        assert labels_of(each, [2, 3, 4]) == ["user2@example.org", "3", "user4@example.org"]
        assert column_names_of(each) == list("abcdefghijkl")
    assert b"user3@" not in saved(index)


def test_a_small_index_that_was_searched_keeps_its_guarantee():
    index = filled(ROWS[:100])
    index.search(ROWS[0], 1)
    assert index.guarantee == reloaded(index).guarantee == pickle.loads(pickle.dumps(index)).guarantee == "navigable"


@pytest.mark.parametrize("second_opens", ["path", "mapped", "link", "file", "copy", "saved there"])
def test_a_save_does_not_undo_another_writers(second_opens, tmp_path):
    path = tmp_path / "index"
    (second := filled(ROWS[:10])).save(path)
    first = navindex.load(path)
    if second_opens == "link":
        (tmp_path / "link").symlink_to(path)
        second = navindex.load(tmp_path / "link")
    elif second_opens == "file":
        with open(path, "rb") as file:
            second = navindex.load(file)
    elif second_opens == "copy":
        second = copy.deepcopy(navindex.load(path))
    elif second_opens != "saved there":
        second = navindex.load(path, mmap=second_opens == "mapped")
    first.remove([0])
    first.save(path)
    second.add(ROWS[10])
    with pytest.raises(FileExistsError, match="overwrite=True"):
        second.save(path)
    assert navindex.load(path).ids.tolist() == list(range(1, 10))
    second.save(path, overwrite=True)
    second.save(path)
    assert navindex.load(path).ids.tolist() == list(range(11))


def test_a_link_that_another_writer_has_pointed_elsewhere_is_not_written_through(tmp_path):
    for count in (10, 9):
        filled(ROWS[:count]).save(tmp_path / str(count))
    (link := tmp_path / "current").symlink_to("10")
    index = navindex.load(link)
    link.unlink()
    link.symlink_to("9")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        index.save(link)


def test_an_index_replaces_its_own_files_and_those_that_it_never_opened(tmp_path):
    path = tmp_path / "index"
    filled(ROWS[:3]).save(path)
    index = filled(ROWS[:10])
    index.save(path)
    index.add(ROWS[10])
    index.save(tmp_path / "next")
    (tmp_path / "next").replace(path)
    index.add(ROWS[11])
    index.save(path)
    index.add(ROWS[12])
    with open(path, "wb") as file:
        index.save(file)
    index.save(path)
    index.remove([12])
    path.write_bytes(saved(index))
    index.add(ROWS[12])
    copy.copy(index).save(path)
    index.save(path)
    path.unlink()
    index.save(path)
    assert len(navindex.load(path)) == 13


def test_of_writers_that_save_at_once_one_wins_and_the_others_hear_of_it(tmp_path):
    path = tmp_path / "index"
    filled(ROWS[:10]).save(path)
    writers = [navindex.load(path) for _ in range(6)]
    start = threading.Barrier(len(writers))
    winners = []

    def save(number):
        writers[number].remove([number])
        start.wait()
        try:
            writers[number].save(path)
            winners.append(number)
        except FileExistsError:
            winners.append(None)

    threads = [threading.Thread(target=save, args=(number,)) for number in range(len(writers))]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert winners.count(None) == 5 and list(tmp_path.iterdir()) == [path]
    assert set(range(10)) - set(navindex.load(path).ids) == set(winners) - {None}
