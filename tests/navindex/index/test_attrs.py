"""`attrs` and `labels`."""

import copy
import pickle

import numpy as np
import pytest

import navindex
from indexes import built, filled, reloaded
from navindex.index.internals import set_labels
from oracle import gaussian

ATTRS = {"model": "é\ud800", "position": 2**70, "more": {"scores": [0.1, None, True]}}


def test_attrs_come_back_from_every_kind_of_copy_and_are_not_shared(tmp_path):
    index = built(gaussian(50, 4))
    index.attrs.update(ATTRS, count=np.int64(3))
    index.remove([1])
    index.save(tmp_path / "index")
    copies = [navindex.load(tmp_path / "index", mmap=mmap) for mmap in (False, True)]
    for other in (*copies, copy.copy(index), pickle.loads(pickle.dumps(index))):
        assert other.attrs == ATTRS | {"count": 3}
        other.attrs["more"]["scores"].clear()
    assert index.attrs["more"]["scores"] == [0.1, None, True]
    index.attrs = {}
    assert reloaded(index).attrs == {}


@pytest.mark.parametrize(
    ("attrs", "error", "message"),
    [
        ({"a": np.zeros(2)}, TypeError, r"attrs\['a'\] is not a JSON value"),
        ({"a": float("nan")}, TypeError, "not a JSON value"),
        ({"a": (1, 2)}, TypeError, "Use lists"),
        ({1: 2}, TypeError, "str for all keys"),
        ({"a": "x" * 2**20}, ValueError, "may take 1,048,576"),
    ],
)
def test_attrs_that_would_not_come_back_leave_the_old_file(attrs, error, message, tmp_path):
    index = filled(gaussian(5, 4))
    index.attrs["position"] = 1
    index.save(tmp_path / "index")
    index.attrs.update(attrs)
    with pytest.raises(error, match=message):
        index.save(tmp_path / "index")
    assert navindex.load(tmp_path / "index").attrs == {"position": 1} and len(list(tmp_path.iterdir())) == 1


def test_labels_are_a_read_only_mapping_that_follows_the_rows():
    index = filled(gaussian(3, 4))
    assert dict(index.labels) == {}
    set_labels(index, ["oak", "=é", "cod"])
    index.remove([0])
    labels = reloaded(index).labels
    assert labels == {1: "=é", 2: "cod"} and labels[np.int64(2)] == "cod"
    assert not any(key in labels for key in (0, -1, 3, "1"))
    with pytest.raises(TypeError):
        labels[1] = "elm"
