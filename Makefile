PYTHON ?= python3
unexport PYTHONDONTWRITEBYTECODE  # Or every process that a test starts compiles JAX's sources anew.
BIN = .venv/bin
PYTEST = $(BIN)/python -m pytest -n 2 --dist worksteal --nbmake

.PHONY: demo test test-all lint bench

demo: .venv/.installed
	$(BIN)/python examples/recover_conductivity.py

test: .venv/.installed-dev
	$(PYTEST) -m "not slow"

test-all: .venv/.installed-dev
	$(PYTEST)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.installed-bench
	$(BIN)/python benchmarks/gradient_step.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

.venv/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@ .venv/.installed
