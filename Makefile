PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install -q

.PHONY: demo test compile lint benchmark

demo: $(VENV)/.users
	$(BIN)/pyomo-mersp demo

test: compile
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

compile: $(VENV)/.developers
	$(BIN)/python -m pyomo_mersp.precompile

lint: $(VENV)/.developers
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# As in: make benchmark ARGS="table hard --repeats 5"
benchmark: $(VENV)/.users
	$(BIN)/python -m benchmarks.reference $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.users: pyproject.toml | $(BIN)/python
	$(INSTALL) -e ".[data,plot,highs]"
	touch $@

$(VENV)/.developers: pyproject.toml | $(BIN)/python
	$(INSTALL) -e ".[dev]"
	$(INSTALL) --only-binary cyipopt-wheels -e ".[ipopt]" || \
	    echo "IPOPT could not be installed here, so the tests that need it will skip."
	touch $@ $(VENV)/.users
