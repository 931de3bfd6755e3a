PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-bounds lint wheel

demo: .venv/has-eval
	$(BIN)/navindex-eval demo

test: .venv/has-test
	$(BIN)/pytest -q -n auto --dist loadfile --durations 20

wheel: .venv/has-core
	$(BIN)/python .ci/make-wheel

CORE := builders/test_hybrid.py builders/test_sweep.py search index/test_changes.py index/test_data.py \
	index/test_querying.py index/test_reachable.py

# The two that are left out would each compile another set of kernels.
test-bounds: .venv/has-test
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest -q -n auto --dist loadfile -k "not hold_with_avx2 and not gets_kernels_without_waiting" \
		$(addprefix tests/navindex/,$(CORE))

# ruff's cache does not notice that a module has appeared, which changes how its imports sort.
lint: .venv/has-test
	$(BIN)/ruff check --no-cache .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".$(if $(filter core,$*),,[$*])"
	touch $@
