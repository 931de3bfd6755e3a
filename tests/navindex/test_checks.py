import numpy as np
import pytest

import navindex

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
