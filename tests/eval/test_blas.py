"""A race against FAISS names each BLAS kernel, and flags one that is narrower than the processor."""

import os
import subprocess
import sys

import numpy as np
import pytest
import threadpoolctl

import oracle
from navindex_eval import machine
from navindex_eval.blas import blas_kernels
from navindex_eval.cli import main

AVX2 = {"avx", "avx2"}
AVX512 = AVX2 | {"avx512f", "avx512vl"}


def openblas(kernel):
    path = "/site/faiss_cpu.libs/libopenblas.so"
    return {"user_api": "blas", "internal_api": "openblas", "version": "0.3", "architecture": kernel, "filepath": path}


@pytest.mark.parametrize(
    ("kernel", "features", "advice"),
    [
        ("Barcelona", AVX512, "SkylakeX"),
        ("Zen", AVX512, "SkylakeX"),
        ("Cooperlake", AVX512, None),
        ("Prescott", AVX2, "Haswell"),
        ("Sandybridge", AVX2, "Haswell"),
        ("Zen", AVX2, None),
        ("neoversen1", {"neon", "sve"}, None),
    ],
)
def test_only_a_kernel_that_is_narrower_than_the_processor_gets_advice(kernel, features, advice):
    assert [each["wider_kernel"] for each in blas_kernels([openblas(kernel)], features)] == [advice]


@pytest.mark.parametrize("command", ["run", "scans", "adapter", "floor"])
def test_every_race_against_faiss_flags_a_narrow_kernel_before_it_starts(command, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(threadpoolctl, "threadpool_info", lambda: [openblas("Barcelona")])
    monkeypatch.setattr(machine, "processor_features", lambda: AVX512)
    np.save(file := tmp_path / "too few rows.npy", oracle.gaussian(3, 4))
    assert main([command, str(file)]) == 2
    printed = "".join(capsys.readouterr())
    assert "BLAS: faiss_cpu, openblas 0.3, Barcelona." in printed and "OPENBLAS_CORETYPE=SkylakeX" in printed


@pytest.mark.slow
@pytest.mark.skipif("avx2" not in machine.processor_features() or sys.platform != "linux", reason="needs AVX2, Linux")
def test_the_real_faiss_is_flagged_on_a_narrow_kernel_and_the_advice_works():
    def described(kernel):
        program = "from navindex_eval import blas, machine; print(blas.describe_blas(machine.blas()))"
        environment = os.environ | {"OPENBLAS_CORETYPE": kernel}
        return subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)

    narrow = described("Nehalem")
    assert "UNFAIR: the BLAS of faiss_cpu runs its Nehalem kernel" in narrow
    assert "UNFAIR" not in described(narrow.rpartition("OPENBLAS_CORETYPE=")[2].split()[0])
