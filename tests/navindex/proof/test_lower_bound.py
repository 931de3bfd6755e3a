import numpy as np
import pytest
from scipy.optimize import LinearConstraint, milp

import navindex
from metric_spaces import vectors
from oracle import gaussian


def relaxed_and_least(covers):
    costs = np.ones(covers.shape[1])
    constraints = LinearConstraint(1.0 * covers, lb=1)
    return [np.ceil(milp(costs, constraints=constraints, integrality=whole).fun - 1e-6) for whole in (0, 1)]


@pytest.mark.parametrize("alpha", [1.0, 1.2])
def test_the_bound_is_the_whole_relaxation_and_never_passes_the_optimum(alpha):
    rows, _, distances = vectors(gaussian(200, 10))
    problems = [np.delete(alpha * distances < distances[:, [source]], source, axis=0) for source in range(4)]
    relaxed, least = np.transpose([relaxed_and_least(covers) for covers in problems])
    bounds = navindex.degree_lower_bound(rows, range(4), alpha=alpha)
    assert (relaxed == bounds).all()
    assert (bounds <= least).all()


def test_known_degrees():
    assert navindex.degree_lower_bound(np.eye(300), [0, 299]).tolist() == [299, 299]
    assert navindex.degree_lower_bound(np.arange(9)[:, None], [0, 4]).tolist() == [1, 2]
    assert navindex.degree_lower_bound(np.ones((5, 2)), [3]).tolist() == [0]


def test_a_source_that_does_not_exist_is_named():
    with pytest.raises(ValueError, match=r"sources\[1\] is -1, but there are 3 points"):
        navindex.degree_lower_bound(np.eye(3), [0, -1])
