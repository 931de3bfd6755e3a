import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from navindex.kernels.compiler import jit
from navindex.kernels.compiler.jit import KERNELS
from navindex.kernels.compiler.signature import declared_signatures, describe_kind
from navindex.search import costs
from navindex.tuning import config as tuning_config

# Seeded, and with no deadline because a first example may compile kernels.
settings.register_profile(
    "navindex", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("navindex")


# Tests meet the kernels and not their NumPy stand-ins, whatever the cache holds. Each is compiled when first called.
jit._StandIns.have_ended = True


@pytest.fixture(autouse=True)
def only_declared_signatures():
    """A wheel holds the declared signatures. Any other would be compiled on the user's machine."""
    before = {kernel: set(kernel.loaded) for kernel in KERNELS}
    yield
    undeclared = [
        f"{kernel.__module__}.{kernel.__name__}{describe_kind(signature)}"
        for kernel, loaded in before.items()
        for signature in kernel.loaded.keys() - loaded
        if kernel.__module__.startswith("navindex.") and signature not in declared_signatures(kernel.function)
    ]
    assert not undeclared


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public test files that lies beside the checkout."""
    folder = Path(os.environ.get("NAVINDEX_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public test files are absent")
    return folder


@pytest.fixture(scope="module")
def slow_scans():
    """Makes scans count as costly, so that the planner walks the graph on sets that are small enough for a test."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(costs, "PAIR_CYCLES", 300)
        yield


@pytest.fixture(scope="module", autouse=True)
def calibration_sample(request):
    """Calibration is most of a small build's time, so it gets fewer queries, unless a module tests the recall."""
    with pytest.MonkeyPatch.context() as patch:
        if not request.node.get_closest_marker("full_calibration"):
            patch.setattr(tuning_config, "SAMPLE_QUERIES", 192)
            patch.setattr(tuning_config, "QUICK_SAMPLE_QUERIES", 48)
            patch.setattr(tuning_config, "GUARD_ROWS", 32)
            patch.setattr(tuning_config, "MEANS", {2: 32, 5: 16})
            patch.setattr(tuning_config, "CYCLES_PER_MEASUREMENT", 4_000_000)
        yield


@pytest.fixture
def small_sample(monkeypatch):
    """Fewer still, for tests that build hundreds of times."""
    monkeypatch.setattr(tuning_config, "SAMPLE_QUERIES", 48)
    monkeypatch.setattr(tuning_config, "MEANS", {2: 8, 5: 4})
