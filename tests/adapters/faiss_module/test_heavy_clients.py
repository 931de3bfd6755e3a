"""Clients that the test extra does not bring. Each runs wherever it is installed, on FAISS and under install()."""

import importlib.util
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

CLIENTS = [
    "torch",
    "pytorch_metric_learning",
    "txtai",
    "sentence_transformers",
    "haystack",
    "mem0",
    "beir",
    "patchcore",
]


def seen_by(client, way, folder):
    folder.mkdir()
    command = [sys.executable, Path(__file__).with_name("heavy_clients.py"), client, way, folder]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return pickle.loads((folder / "seen").read_bytes())


@pytest.mark.slow
@pytest.mark.parametrize("client", CLIENTS)
def test_a_client_sees_what_it_sees_on_faiss(client, tmp_path):
    if importlib.util.find_spec(client) is None:
        pytest.skip(f"{client} is not installed")
    expected = seen_by(client, "real", tmp_path / "real")
    assert expected and all(right.size for right in expected)
    for way in ("exact", "graph"):
        for step, (found, right) in enumerate(zip(seen_by(client, way, tmp_path / way), expected, strict=True)):
            np.testing.assert_allclose(found, right, rtol=1e-5, atol=1e-5, strict=True, err_msg=f"{way}, step {step}")
