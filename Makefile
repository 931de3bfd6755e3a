PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint

demo: .venv/has-eval
	$(BIN)/navindex-eval demo

test: .venv/has-test
	$(BIN)/pytest -q -n auto --dist loadfile

# ruff's cache does not notice that a module has appeared, which changes how its imports sort.
lint: .venv/has-test
	$(BIN)/ruff check --no-cache .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
