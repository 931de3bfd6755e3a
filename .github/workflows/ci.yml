name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: .ci/run

  # Kernels do not check their indices. This compiles them all again, with every array access checked.
  bounds:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: make test-bounds

  # The library's own tests. Those of the adapters and the evaluation need peers that not every platform has.
  platforms:
    name: ${{ matrix.os }}, ${{ matrix.versions.name }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, ubuntu-24.04-arm, macos-latest, windows-latest]
        versions:
          - name: oldest
            python: "3.11"
            pins: >-
              filelock==3.13.0 llvmlite==0.44.0 numba==0.61.0 numpy==2.0.0 platformdirs==4.0.0 pyarrow==17.0.0
              scipy==1.13.0 threadpoolctl==3.5.0 tqdm==4.66.0 webencodings==0.5.1 xxhash==3.4.1
          - name: newest
            python: "3.14" # For 3.15, h5py has no wheels, and FAISS has none for Windows.
            pins: ""
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.versions.python }}
      - run: >-
          python -m pip install --editable ".[hdf5,parquet,faiss,sklearn]" ${{ matrix.versions.pins }}
          hypothesis pandas psutil pytest pytest-xdist safetensors
      - run: python -m navindex compile --instructions native
      - run: python -m pytest -q -n auto --dist loadfile tests/navindex

  wheels:
    name: wheel, ${{ matrix.os }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, ubuntu-24.04-arm, macos-latest, windows-latest]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: python -m pip install --editable .
      - run: python .ci/make-wheel
      - run: python -m pip install --force-reinstall --no-deps dist/*.whl
      - name: The wheel builds and searches, and compiles nothing
        working-directory: ${{ runner.temp }}
        env:
          NUMBA_CACHE_DIR: ${{ runner.temp }}/empty
        shell: python
        run: |
          import numpy as np
          import navindex
          from navindex.kernels.compiler.supply import seconds_compiling

          rows = np.random.default_rng(0).standard_normal((5000, 32))
          index = navindex.NavigableIndex(32)
          index.add(rows)
          assert (index.search(rows, 1, beam=1)[1][:, 0] == np.arange(5000)).all()
          assert index.verify().ok
          assert seconds_compiling() == 0
      - uses: actions/upload-artifact@v4
        with:
          name: wheel-${{ matrix.os }}
          path: dist/*.whl
          if-no-files-found: error
