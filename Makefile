PYTHON ?= python3
BIN := .venv/bin
# pip compiles no bytecode, since most installed files are never imported. Python must then keep what it compiles, or
# every process that a test starts would parse its imports again.
unexport PYTHONDONTWRITEBYTECODE
# Idle BLAS and OpenMP threads would spin, on the cores that the other test processes need.
PYTEST := OPENBLAS_THREAD_TIMEOUT=4 OMP_WAIT_POLICY=passive $(BIN)/pytest -q -n auto --dist worksteal --durations 10

.PHONY: demo test test-all test-bounds test-tutorial test-setup kernels lint reference wheel

demo: .venv/has-eval
	$(BIN)/navindex-eval demo

test: test-setup
	$(PYTEST) -m "not slow and not tutorial"

test-all: test
	$(PYTEST) -m slow

CORE := builders/test_hybrid.py builders/test_sweep.py joins search tuning index/test_changes.py index/test_data.py \
	index/test_querying.py index/test_reachable.py

# The two that are left out would each compile another set of kernels.
test-bounds: .venv/has-test
	NUMBA_BOUNDSCHECK=1 $(PYTEST) -m "not slow" -k "not hold_with_avx2 and not gets_kernels_without_waiting" \
		$(addprefix tests/navindex/,$(CORE))

test-tutorial: .venv/tutorial/ready
	.venv/tutorial/bin/python -m pytest -q -m tutorial tests/test_docs.py

# This environment sees the packages of .venv. Those of the other tests would all import PyTorch if they could find it.
.venv/tutorial/ready: .venv/has-test
	$(PYTHON) -m venv --without-pip .venv/tutorial
	$(BIN)/python -c "import site; print(f'import site; site.addsitedir({site.getsitepackages()[0]!r})')" \
		> $$(echo .venv/tutorial/lib/*/site-packages)/outer.pth
	.venv/tutorial/bin/python -m pip install --quiet --no-compile torch==2.13.0 sentence-transformers
	touch $@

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
