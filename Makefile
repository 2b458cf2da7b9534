PYTHON ?= python3
VENV ?= .venv
# The version that the figures in docs/ were measured with. The package accepts others.
TORCH ?= torch==2.13.0
# Heavy libraries that only the slow tests use.
EXTRAS := ase,benchmarks,bilby,numpyro,openmm,pymc

BIN := $(VENV)/bin
READY := $(VENV)/.ready
WITH_EXTRAS := $(VENV)/.extras
# PyMC 6 needs Python 3.12, so it gets an environment of its own, by micromamba.
PYMC6 := $(VENV)/pymc6
# On a machine with its own build of torch for CUDA: make gpu GPU_PYTHON=python3
GPU_PYTHON ?= $(BIN)/python
ON_THE_CARD := PYTHONPATH=$(abspath src):$$PYTHONPATH $(GPU_PYTHON)
# So do the lowest versions that pyproject.toml allows. conda-forge has torch's small CPU builds.
LOWEST := $(VENV)/lowest
PINS = $(shell $(BIN)/python -c "import re, tomllib; \
	wanted = tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies']; \
	print(*(re.sub('>=([^,]*).*', r'==\1', each) for each in wanted))")
PYTEST := $(BIN)/python -m pytest -n 2 --dist worksteal

.PHONY: demo docs gpu gpu-tests gpu-benchmark card test test-all test-lowest test-pymc6 lint setup

demo: $(READY)
	$(BIN)/python examples/demo.py

test: $(READY)
	$(PYTEST) -m "not slow"

test-all: $(WITH_EXTRAS) test-lowest test-pymc6
	$(PYTEST)

test-lowest: $(LOWEST)/.ready
	$(LOWEST)/bin/python -m pytest -q tests/test_storage.py

test-pymc6: $(PYMC6)/.ready
	$(PYMC6)/bin/python -m pytest -n 2 tests/test_pymc.py tests/test_translations.py \
		tests/test_discrete.py tests/test_built_variables.py \
		-k "not (regression or change_point or numpyro or count_far or nuts or scan or random_models \
		or any_built or unknown_order)"

gpu: gpu-tests gpu-benchmark

gpu-tests: card
	$(ON_THE_CARD) -m pytest tests/test_gpu.py tests/test_replays.py

gpu-benchmark: card
	$(ON_THE_CARD) benchmarks/loops.py --gpu $(if $(PARTS),--parts $(PARTS))

card: $(if $(filter $(BIN)/python,$(GPU_PYTHON)),$(READY))
	@$(GPU_PYTHON) -c "import sys, torch; torch.cuda.is_available() \
		or sys.exit('There is no CUDA card here, or this build of torch cannot use one.')"

docs: $(READY)
	PYTHONDONTWRITEBYTECODE=1 PYTHONPATH=docs/site $(BIN)/zensical build --clean --strict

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

$(LOWEST)/.ready: $(READY)
	micromamba create --yes --quiet --prefix $(abspath $(LOWEST)) --channel conda-forge python=3.11 pip \
		$(subst torch,pytorch-cpu,$(filter torch==%,$(PINS)))
	$(LOWEST)/bin/python -m pip install --quiet --no-compile $(filter-out torch==%,$(PINS)) hypothesis pytest
	$(LOWEST)/bin/python -m pip install --quiet --no-deps --editable .
	touch $@

$(PYMC6)/.ready: $(READY)
	micromamba create --yes --quiet --prefix $(abspath $(PYMC6)) --channel conda-forge python=3.12 pip
	$(PYMC6)/bin/python -m pip install --quiet "$(TORCH)"
	$(PYMC6)/bin/python -m pip install --quiet --no-compile --editable ".[numpyro]" "pymc>=6" \
		hypothesis pytest pytest-xdist
	touch $@
