import numpy as np
import pytest
from scipy.optimize import linprog

import navindex
from metric_spaces import vectors
from oracle import gaussian


@pytest.mark.parametrize("alpha", [1.0, 1.2])
def test_the_bound_is_the_whole_relaxation_rounded_up(alpha):
    rows, _, distances = vectors(gaussian(400, 10))
    expected = []
    for source in range(3):
        covers = np.delete(alpha * distances < distances[:, [source]], source, axis=0)
        expected.append(np.ceil(linprog(np.ones(400), A_ub=-1.0 * covers, b_ub=-np.ones(399)).fun - 1e-6))
    assert navindex.degree_lower_bound(rows, range(3), alpha=alpha).tolist() == expected


def test_known_degrees():
    assert navindex.degree_lower_bound(np.eye(300), [0, 299]).tolist() == [299, 299]
    assert navindex.degree_lower_bound(np.arange(9)[:, None], [0, 4]).tolist() == [1, 2]
    assert navindex.degree_lower_bound(np.ones((5, 2)), [3]).tolist() == [0]


def test_a_source_that_does_not_exist_is_named():
    with pytest.raises(ValueError, match=r"sources\[1\] is -1, but there are 3 points"):
        navindex.degree_lower_bound(np.eye(3), [0, -1])
