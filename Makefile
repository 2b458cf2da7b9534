PYTHON ?= python3
VENV ?= .venv
# The version that the figures in docs/ were measured with. The package accepts others.
TORCH ?= torch==2.13.0
# Heavy libraries that only the slow tests use.
EXTRAS := benchmarks,bilby,numpyro,openmm,pymc

BIN := $(VENV)/bin
READY := $(VENV)/.ready
WITH_EXTRAS := $(VENV)/.extras
PYTEST := $(BIN)/python -m pytest -n 2 --dist worksteal

.PHONY: demo docs test test-all lint setup

demo: $(READY)
	$(BIN)/python examples/demo.py

test: $(READY)
	$(PYTEST) -m "not slow"

test-all: $(WITH_EXTRAS)
	$(PYTEST)

docs: $(READY)
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

setup: $(READY)

$(READY): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet "$(TORCH)"
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

$(WITH_EXTRAS): $(READY) Makefile
	$(BIN)/python -m pip install --quiet --editable ".[dev,$(EXTRAS)]" mdtraj
	touch $@
