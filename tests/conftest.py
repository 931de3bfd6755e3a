import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from navindex.search import costs

# Seeded, and with no deadline because a first example may compile kernels.
settings.register_profile(
    "navindex", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("navindex")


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
        patch.setattr(costs, "_PAIR_CYCLES", 300)
        yield
