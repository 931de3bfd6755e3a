import array
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse

import navindex
from navindex.checks import as_ids, as_rows

ROWS = np.eye(4, dtype=np.float32)


@pytest.mark.parametrize("wrong", [b"x" * 10**6, "x" * 10**6, [[0.5] * 1000] * 1000], ids=["bytes", "text", "rows"])
@pytest.mark.parametrize("name", ["k", "beam", "recall", "exact"])
def test_a_huge_argument_in_the_wrong_place_gets_a_short_message(name, wrong):
    with pytest.raises(TypeError, match=f"^{name} must be") as caught:
        navindex.NavigableIndex(4).search(ROWS, **{"k": 1, name: wrong})
    assert len(str(caught.value)) < 400


def test_a_small_wrong_argument_is_quoted_whole():
    with pytest.raises(TypeError, match=r"^k must be an integer, got 'ten'$"):
        navindex.NavigableIndex(4).search(ROWS, "ten")


VALUES = np.array([[0.5, 0, -2], [0, 0, 0], [3, 1.25, 0], [0, 7, 1]], np.float32)  # Exact in bfloat16 and float8.
LISTS = VALUES.tolist()
HELD_ROWS = {
    "Arrow lists": lambda: pa.array(LISTS),
    "Arrow lists, sliced and in chunks": lambda: pa.chunked_array([pa.array([[9.0], *LISTS[:2]])[1:], LISTS[2:]]),
    "Arrow lists of a fixed size": lambda: pa.FixedSizeListArray.from_arrays(VALUES.ravel(), 3),
    "Arrow tensors": lambda: pa.FixedShapeTensorArray.from_numpy_ndarray(VALUES),
    "Arrow lists of one list": lambda: pa.array([[row] for row in LISTS]),
    "Arrow table of one column": lambda: pa.table({"v": LISTS}),
    "pandas lists": lambda: pd.Series(LISTS, index=[7, 5, 3, 1]),
    "pandas arrays": lambda: pd.Series(list(VALUES)),
    "pandas on Arrow": lambda: pd.Series(LISTS, dtype=pd.ArrowDtype(pa.list_(pa.float32()))),
    "pandas frame of one column": lambda: pd.DataFrame({"v": LISTS}),
    "pandas nullable numbers": lambda: pd.DataFrame(VALUES).convert_dtypes(),
    "sparse matrix": lambda: sparse.csr_matrix(VALUES),
    "sparse array": lambda: sparse.coo_array(VALUES.astype(np.float64)),
    "sparse dictionary": lambda: sparse.dok_array(VALUES),
    "list of sparse rows": lambda: list(sparse.csr_matrix(VALUES)),
    "generator": lambda: (row for row in LISTS),
    "dict values": lambda: dict(enumerate(VALUES)).values(),
}
TENSORS = {
    "bfloat16": lambda tensor: tensor.bfloat16(),
    "gradients": lambda tensor: tensor.requires_grad_() * 1,
    "bfloat16 with gradients, transposed": lambda tensor: tensor.T.contiguous().bfloat16().requires_grad_().T,
    "sparse": lambda tensor: tensor.to_sparse(),
    "list of rows": lambda tensor: list(tensor.bfloat16()),
    "list of batches of one": lambda tensor: list(tensor.requires_grad_()[:, None]),
    "lists of scalars": lambda tensor: [list(row) for row in tensor.bfloat16()],
}
IDS = [5, 2**40, 0, 9]
HELD_IDS = {
    "dict keys": lambda: dict.fromkeys(IDS).keys(),
    "dict values": lambda: dict(enumerate(IDS)).values(),
    "generator": lambda: (number for number in IDS),
    "Series of objects": lambda: pd.Series(IDS, list("abcd"), dtype=object),
    "nullable Series": lambda: pd.Series(IDS, dtype="Int64"),
    "categories": lambda: pd.Categorical(IDS),
    "Arrow": lambda: pa.chunked_array([IDS[:1], IDS[1:]]),
    "array module": lambda: array.array("q", IDS),
    "mixed signs": lambda: [np.uint64(5), 2**40, np.int8(0), 9],
}


@pytest.mark.parametrize("form", HELD_ROWS)
def test_rows_are_taken_as_people_hold_them(form):
    index = navindex.NavigableIndex(3)
    index.add(HELD_ROWS[form]())
    np.testing.assert_array_equal(index.reconstruct(range(4)), VALUES)
    assert index.search(HELD_ROWS[form](), 1, exact=True)[1].ravel().tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("form", TENSORS)
def test_tensors_are_taken_as_models_return_them(form):
    torch = pytest.importorskip("torch")
    index = navindex.NavigableIndex(3)
    index.add(TENSORS[form](torch.tensor(VALUES)), torch.tensor(IDS))
    np.testing.assert_array_equal(index.reconstruct(list(torch.tensor(IDS))), VALUES)
    assert index.search(TENSORS[form](torch.tensor(VALUES)), 1, exact=True)[1].ravel().tolist() == IDS


@pytest.mark.parametrize("form", HELD_IDS)
def test_ids_come_from_any_iterable_of_integers(form):
    index = navindex.NavigableIndex(3)
    index.add(VALUES, HELD_IDS[form]())
    assert index.ids.tolist() == IDS
    assert index.search(VALUES, 1, exact=True, allow=HELD_IDS[form]())[1].ravel().tolist() == IDS
    assert index.remove(HELD_IDS[form]()) == 4


@pytest.mark.parametrize(
    ("ids", "message"),
    [
        (pd.Series([1, "b"]), "such as 'b'"),
        (pd.Series([1, None], dtype=object), "such as None"),
        (pd.Series([1, 2.5], dtype=object), "such as 2.5"),
        (pd.Series([True, False], dtype=object), "booleans"),
        ([1, 2**70], f"such as {2**70}"),
        ("12", "integers"),
    ],
)
def test_ids_that_are_no_integers_are_shown(ids, message):
    with pytest.raises(TypeError, match=message):
        as_ids(ids, "ids")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (pa.array([[1.0, 2.0], [3.0, 4.0], None]), "row 2 is None"),
        (pd.Series([np.nan, [1.0, 2.0]]), "row 0 is nan"),
        (pd.Series([[1.0, 2.0], [3.0]]), "row 1 has 1 values"),
        (pa.array([[1.0, 2.0], [3.0, None]]), "row 1 of x contains NaN"),
    ],
)
def test_a_missing_or_short_row_in_a_column_is_named(rows, message):
    with pytest.raises(ValueError, match=message):
        as_rows(rows, "x")


def test_sparse_rows_that_memory_cannot_hold_are_refused_with_their_dense_size():
    index = navindex.NavigableIndex(2**16)
    with pytest.raises(ValueError, match=r"sparse with shape \(268435456, 65536\).* 65,536.0 GiB"):
        index.add(sparse.coo_array((2**28, 2**16)))
    assert index.ntotal == 0


def test_taking_rows_and_ids_imports_no_library_that_the_caller_has_not():
    program = (
        "import sys; from navindex.checks import as_ids, as_rows; as_rows(iter([[1.0]]), 'x'); as_ids({1}, 'ids');"
        "print(*{'torch', 'pandas', 'pyarrow', 'scipy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split() == []
