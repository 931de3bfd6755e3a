import json
import os
import signal

import numpy as np
import pytest

from indexes import built, cases, filled, reloaded, saved, start_child, violations
from navindex.builders.certify.rounds import SweepRound
from navindex.builders.tasks import checkpoint
from navindex.builders.tasks.executor import LocalExecutor
from navindex.cli import main
from oracle import gaussian

ROWS = gaussian(1500, 8)


@pytest.fixture
def before_each_task(monkeypatch):
    """`before_each_task(hook)` has `hook(shared, item)` called for every task that is really computed."""
    run = LocalExecutor.run

    def install(hook):
        def hooked(self, task, *rest):
            run(self, lambda job, shared, item: (hook(shared, item), task(job, shared, item))[1], *rest)

        monkeypatch.setattr(LocalExecutor, "run", hooked)

    return install


@pytest.fixture
def computed(before_each_task):
    tasks = []
    before_each_task(lambda shared, item: tasks.append(item))
    return tasks


@pytest.mark.slow
def test_a_build_killed_at_half_repeats_at_most_a_tenth_of_the_sweep(tmp_path, before_each_task):
    rows, log = gaussian(8000, 8), tmp_path / "targets"
    expected = saved(built(rows))

    def build(limit):
        def count(shared, targets):
            if isinstance(shared, SweepRound):
                with open(log, "ab") as file:
                    file.write(bytes(len(targets)))
                if log.stat().st_size > limit:
                    os.kill(os.getpid(), signal.SIGKILL)

        before_each_task(count)
        index = filled(rows, threads=2)
        index.build(checkpoint=tmp_path / "deep" / "a földer")
        return index

    child = start_child(build, len(rows) // 2)
    child.join(120)
    child.kill()
    assert child.exitcode == -signal.SIGKILL and 0.5 < log.stat().st_size / len(rows) < 0.6
    assert saved(build(np.inf)) == expected
    assert 1 < log.stat().st_size / len(rows) <= 1.1


def test_only_damaged_results_are_computed_again_and_other_files_are_left_alone(tmp_path, computed):
    (tmp_path / "notes.txt").write_text("mine")
    (first := filled(ROWS)).build(checkpoint=tmp_path)
    cut, flipped, empty, misnamed, whole, *_ = sorted(tmp_path.glob("*.result"))
    cut.write_bytes(cut.read_bytes()[:-5])
    flipped.write_bytes(flipped.read_bytes()[:-1] + bytes([flipped.read_bytes()[-1] ^ 1]))
    empty.write_bytes(b"")
    misnamed.write_bytes(whole.read_bytes())
    (tmp_path / checkpoint.MANIFEST).write_bytes(b"{\xff")
    for expected in (4, 0):
        computed.clear()
        again = filled(ROWS[:700], threads=1)  # The same rows, in a table with other spare room.
        again.add(ROWS[700:])
        again.build(checkpoint=str(tmp_path))
        assert len(computed) == expected and saved(again) == saved(first)
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    ("rows", "settings", "named"),
    [
        (np.vstack([ROWS[:-1], 2 * ROWS[-1]]), {}, r"in data \(\w+ there, \w+ here\);"),
        pytest.param(ROWS[:-1], {}, r"rows \(1500 there, 1499 here\)", marks=pytest.mark.slow),
        (ROWS, {"alpha": 1.1}, r"in alpha \(1.0 there, 1.1 here\);"),
        pytest.param(ROWS, {"seed": 3}, r"in seed \(0 there, 3 here\);", marks=pytest.mark.slow),
        pytest.param(ROWS, {"metric": "ip"}, r"in metric \(l2 there, ip here\);", marks=pytest.mark.slow),
    ],
)
def test_a_checkpoint_of_another_build_is_refused_by_name_and_kept(tmp_path, rows, settings, named):
    filled(ROWS).build(checkpoint=tmp_path)
    files, index = {path: path.read_bytes() for path in tmp_path.iterdir()}, filled(rows, **settings)
    with pytest.raises(ValueError, match=named):
        index.build(checkpoint=tmp_path)
    assert not index.certified and files == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_results_of_other_code_or_data_are_not_used_even_with_no_manifest(tmp_path, monkeypatch, computed):
    filled(ROWS).build(checkpoint=tmp_path)
    tasks = len(computed)
    (tmp_path / checkpoint.MANIFEST).unlink()
    (other := filled(gaussian(1500, 8, seed=1))).build(checkpoint=tmp_path)
    assert saved(other) == saved(built(gaussian(1500, 8, seed=1)))
    monkeypatch.setattr(checkpoint, "code_version", lambda: "9.9")
    with pytest.raises(ValueError, match=r"navindex version \(\S+ there, 9.9 here\)"):
        filled(ROWS).build(checkpoint=tmp_path)
    (tmp_path / checkpoint.MANIFEST).unlink()
    computed.clear()
    filled(ROWS).build(checkpoint=tmp_path)
    assert len(computed) == tasks


@pytest.mark.parametrize("certified", cases([True, False], [True]))
def test_an_update_or_a_late_proof_resumes_from_a_saved_index(tmp_path, computed, certified):
    index = built(ROWS[:1400], certify=certified)
    if certified:
        index.add(ROWS[1400:])
        index.remove([3, 4])
    plain, first, second = (reloaded(index) for _ in range(3))
    plain.build(True)
    first.build(True, checkpoint=tmp_path)
    computed.clear()
    second.build(True, checkpoint=tmp_path)
    second.build(True, checkpoint=tmp_path)  # Nothing is left to do, so nothing is compared.
    assert not computed and saved(plain) == saved(first) == saved(second)
    assert violations(second, ROWS[second.ids]) == 0
    with pytest.raises(ValueError, match="starting graph"):
        filled(ROWS[:1400]).build(checkpoint=tmp_path)


def test_a_build_with_no_proof_makes_no_folder(tmp_path):
    (index := filled(ROWS, certify=False)).build(checkpoint=tmp_path / "unused")
    filled(ROWS[:0]).build(checkpoint=tmp_path / "unused")
    assert index.info()["unbuilt_rows"] == 0 and not list(tmp_path.iterdir())


def test_what_cannot_be_a_checkpoint_is_refused(tmp_path):
    (file := tmp_path / "file").write_text("mine")
    for folder, error, message in [
        (file, ValueError, "is a file"),
        ("", ValueError, "empty"),
        (True, TypeError, "True"),
    ]:
        with pytest.raises(error, match=message):
            filled(ROWS).build(checkpoint=folder)
    with pytest.raises(ValueError, match="method='lazy'"):
        filled(ROWS, method="lazy").build(checkpoint=tmp_path)
    assert list(tmp_path.iterdir()) == [file] and file.read_text() == "mine"


def test_the_command_resumes_and_refuses_other_settings(tmp_path, monkeypatch, capsys, computed):
    monkeypatch.chdir(tmp_path)
    np.save("rows.npy", ROWS)
    command = ["build", "rows.npy", "-o", "out.nav", "--checkpoint", "progress"]
    assert main(command) == 0 and computed
    assert json.loads((tmp_path / "progress" / checkpoint.MANIFEST).read_text())["rows"] == len(ROWS)
    computed.clear()
    assert main(command) == 0 and not computed
    assert main([*command, "--seed", "1"]) == 2 and "seed (0 there, 1 here)" in capsys.readouterr().err
    assert (tmp_path / "out.nav").read_bytes() == saved(built(ROWS))
