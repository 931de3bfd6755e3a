import numpy as np
import pytest
from threadpoolctl import ThreadpoolController

from indexes import built, cases, search_by
from oracle import gaussian, recall


@pytest.fixture
def factorised(monkeypatch):
    """For each matrix that LAPACK factorises, its shorter side and the threads that BLAS has meanwhile."""
    calls = []
    blas = ThreadpoolController().select(internal_api="openblas")
    if not blas.lib_controllers:
        pytest.skip("NumPy uses another BLAS")

    def blas_threads():
        return max(pool.num_threads for pool in blas.lib_controllers)

    def spy_on(real):
        return lambda matrix: calls.append((min(matrix.shape), blas_threads())) or real(matrix)

    for name in "eigh", "eigvalsh", "qr":
        monkeypatch.setattr(np.linalg, name, spy_on(getattr(np.linalg, name)))
    with blas.limit(limits=2):
        yield calls


@pytest.mark.parametrize("metric", cases(["l2", "ip"], ["ip"]))
def test_few_long_rows_need_no_large_eigenproblem_and_only_the_threads_asked_for(metric, factorised):
    rows, queries = gaussian(90, 1536), gaussian(60, 1536, 1)
    index = built(rows, metric, threads=1)
    index.calibrate(queries)
    sides, threads = zip(*factorised, strict=True)
    assert max(sides) <= 128 and set(threads) == {1}
    assert index.info()["code_coordinates"] <= 90
    assert recall(rows, queries, search_by("walk", index, queries, beam=60)[1], metric) >= 0.98


def test_the_estimate_of_rounding_uses_only_the_threads_asked_for(factorised):
    built(gaussian(60, 8) * np.exp(gaussian(60, 1, 1)), "ip", precision=16, threads=1)
    assert (8, 1) in factorised and all(threads == 1 for _, threads in factorised)
