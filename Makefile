PYTHON ?= python3
BIN := .venv/bin
# Two workers suit the tests' own subprocesses; raise it on a larger machine.
WORKERS ?= 2

.PHONY: demo test test-full lint fits docs cuda-check

demo: .venv/.installed  ## Set up, and fit the microcircuit to V4 data
	$(BIN)/python -m attnfit.fit williford2006

test: .venv/.installed-dev  ## Set up, and run the tests
	$(BIN)/python -m pytest -q -n $(WORKERS) --dist loadgroup

test-full: .venv/.installed-dev  ## The full-size checks
	$(BIN)/python -m pytest -q -m full

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/pyright

fits: .venv/.installed  ## Make the six reference fits again
	$(BIN)/python fits/regenerate.py

docs: .venv/.installed  ## Rerun the papers, and write the model pages' tables
	$(BIN)/python docs/generate.py

cuda-check: .venv-cuda/.installed  ## Compile every model for CUDA; needs Linux and 0.6 GB, but no card
	JAX_PLATFORMS=cpu .venv-cuda/bin/python -m benchmarks.cuda

.venv-cuda/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-cuda
	.venv-cuda/bin/python -m pip install --quiet --disable-pip-version-check -e ".[cuda-check]"
	touch $@

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "attnfit needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e ".[dev]"
	touch $@ .venv/.installed
