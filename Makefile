# `make demo` and `make test` do all their own set-up, in a virtual environment of their own.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-lowest lint completions

demo: $(VENV)/installed
	$(BIN)/deeptest demo

test: $(VENV)/installed-dev
	$(BIN)/pytest -q -n auto --maxprocesses 4

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

completions: $(VENV)/installed
	$(BIN)/deeptest completions bash > completions/deeptest.bash
	$(BIN)/deeptest completions zsh > completions/_deeptest
	$(BIN)/deeptest completions fish > completions/deeptest.fish

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -e .
	touch $@

$(VENV)/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -e '.[dev]'
	touch $@ $(VENV)/installed

# The oldest Python and the lowest version of each dependency that pyproject.toml allows. uv fetches that Python if need be.
OLDEST ?= 3.10
test-lowest: | $(BIN)/pip
	$(BIN)/pip install uv
	$(BIN)/uv venv --clear --python $(OLDEST) $(VENV)/lowest
	$(BIN)/uv pip install --python $(VENV)/lowest --resolution lowest-direct -e '.[dev]'
	$(VENV)/lowest/bin/pytest -q -n auto --maxprocesses 4
