PYTHON ?= python3
BIN := .venv/bin
# pip compiles no bytecode, since most installed files are never imported. Python must then keep what it compiles, or
# every process that a test starts would parse its imports again.
unexport PYTHONDONTWRITEBYTECODE
# Idle BLAS and OpenMP threads would spin, on the cores that the other test processes need.
PYTEST := OPENBLAS_THREAD_TIMEOUT=4 OMP_WAIT_POLICY=passive $(BIN)/pytest -q -n auto --dist loadfile --durations 10

.PHONY: demo test test-all test-bounds test-setup kernels lint reference wheel

demo: .venv/has-eval
	$(BIN)/navindex-eval demo

test: test-setup
	$(PYTEST) -m "not slow"

test-all: test
	$(PYTEST) -m slow

CORE := builders/test_hybrid.py builders/test_sweep.py search tuning index/test_changes.py index/test_data.py \
	index/test_querying.py index/test_reachable.py

# The two that are left out would each compile another set of kernels.
test-bounds: .venv/has-test
	NUMBA_BOUNDSCHECK=1 $(PYTEST) -m "not slow" -k "not hold_with_avx2 and not gets_kernels_without_waiting" \
		$(addprefix tests/navindex/,$(CORE))

# pip uses one core, so the kernels are compiled while it installs.
test-setup: .venv/has-core
	$(MAKE) --no-print-directory -j2 .venv/has-test kernels

# The whole suite needs nearly every kernel, and one batch is faster than one at a time.
kernels: .venv/has-core
	$(BIN)/python -m navindex compile --instructions native

wheel: .venv/has-core
	$(BIN)/python .ci/make-wheel

reference: .venv/has-test
	$(BIN)/python docs/make_reference.py

# ruff's cache does not notice that a module has appeared, which changes how its imports sort.
lint: .venv/has-test .venv/has-lint
	$(BIN)/ruff check --no-cache .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable ".$(if $(filter core,$*),,[$*])"
	touch $@
