PYTHON ?= python3
BIN := .venv/bin
# pip would compile on one core, and each library's tests too. A file that does not compile is one that is never imported.
COMPILE := $(BIN)/python -m compileall -qq -j0 -x '/tests/' .venv/lib || true
PYTEST := $(BIN)/pytest -q -n 2 --dist worksteal
APART := --ignore tests/conformance --ignore tests/kernels

.PHONY: run test quick thorough conformance cuda gpu lint benchmark notebooks docs

run: .venv/.run
	$(BIN)/jonc run paper

test: .venv/.dev
	$(PYTEST) $(APART) -m "not thorough and not lengthy"

quick: .venv/.dev
	$(PYTEST) $(APART) -m "not slow and not thorough and not lengthy"

thorough: .venv/.dev
	$(PYTEST) tests/kernels
	$(PYTEST) $(APART) -m "$(if $(BRIEF),thorough and not lengthy,thorough or lengthy)"

# With no flags, the compiler is as users have it. The other tests turn its optimiser off.
conformance: .venv/.dev
	XLA_FLAGS= $(PYTEST) tests/conformance $(if $(BRIEF),--ignore tests/conformance/test_long_runs.py -m "not lengthy")

cuda: .venv/.dev
	benchmarks/cuda/run $(BIN)/python -m benchmarks.cuda $(if $(BRIEF),--brief)

# It installs nothing, so it runs with no network: in .venv if there is one, and else in the Python at hand.
gpu:
	$(firstword $(wildcard $(BIN)/python) $(PYTHON)) -m benchmarks.gpu $(if $(DRY),--dry-run)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: .venv/.dev
	$(BIN)/python -m benchmarks

notebooks: .venv/.dev
	PATH=$(abspath $(BIN)):$$PATH jupyter-execute --inplace notebooks/*.ipynb

docs: .venv/.dev
	$(BIN)/mkdocs build

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	$(COMPILE)
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[dev]"
	$(COMPILE)
	touch $@ .venv/.run
