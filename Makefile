PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install -q
PLATFORM = $(shell $(BIN)/python -c "import sysconfig; print(sysconfig.get_platform())" | tr .- __)

.PHONY: demo test compile wheel lint benchmark

demo: $(VENV)/.users
	$(BIN)/pyomo-mersp demo

test: compile
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

compile: $(VENV)/.developers
	$(BIN)/python -m pyomo_mersp.precompile

# A wheel for this platform, with the compiled code for each processor level.
wheel: $(VENV)/.developers
	rm -rf build
	$(BIN)/python -m pip wheel -q --no-deps --wheel-dir build/plain .
	$(BIN)/python -m zipfile -e build/plain/*.whl build/unpacked
	$(BIN)/python -m pyomo_mersp.precompile --into build/unpacked
	mkdir -p dist
	$(BIN)/python -m wheel pack --dest-dir dist build/unpacked
	$(BIN)/python -m wheel tags --remove --platform-tag $(PLATFORM) dist/*-any.whl
	rm -rf build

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
