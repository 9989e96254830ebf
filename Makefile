PYTHON ?= python3
unexport PYTHONDONTWRITEBYTECODE  # Or every process that a test starts compiles JAX's sources anew.
VENV ?= .venv
PINS ?=  # Further requirements, such as a version of JAX.
# What `make test` runs: the layers up to the linear solvers and files, and the main uses.
QUICK = $(addprefix tests/,core reference linalg mesh spaces forms systems io plot \
    problems/test_poisson.py problems/test_input.py inverse/test_fit.py \
    test_docstrings.py test_layout.py test_messages.py test_stored.py)
ONLY ?= $(QUICK)
REST = $(addprefix --ignore=,$(ONLY) tests/test_processes.py)
UNKNOWNS ?= 1000000
GPU_WORKERS ?= 4
BIN = $(VENV)/bin
PYTEST = $(BIN)/python -m pytest -n 2 --dist worksteal

.PHONY: demo test test-all lint docs bench gpu

demo: $(VENV)/.installed
	$(BIN)/python examples/recover_conductivity.py

test: $(VENV)/.installed-dev
	$(PYTEST) -m "not optimised" $(ONLY)
	XLA_FLAGS= $(PYTEST) -m optimised $(ONLY) || test $$? = 5  # That is, if there are none.

test-all: test
	$(PYTEST) -m "not optimised" --nbmake $(REST)
	XLA_FLAGS= $(PYTEST) -m optimised $(REST)
	$(BIN)/python -m pytest tests/test_processes.py

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-docs
	PATH=$(abspath $(BIN)):$$PATH PYTHONPATH=tools $(BIN)/zensical build --clean --strict

bench: $(VENV)/.installed-bench
	$(BIN)/python benchmarks/gradient_step.py
	$(BIN)/python benchmarks/jobs.py
	$(BIN)/python benchmarks/modelling.py
	$(BIN)/python benchmarks/inverse.py
	$(BIN)/python benchmarks/devices.py

# It installs nothing, since such a machine may have no network. PYTHON needs pytest, pytest-xdist
# and hypothesis. The workers share the card, so none may reserve it. With
# XLA_FLAGS set, if only to nothing, they leave XLA's optimiser on.
GPU_TESTS = tests/test_gpu_arithmetic.py tests/problems/test_massless.py tests/problems/test_zero_answers.py
gpu: export PYTHONPATH := $(CURDIR):$(PYTHONPATH)
gpu:
	$(PYTHON) -u -m jaxfem
	XLA_FLAGS="$$XLA_FLAGS" XLA_PYTHON_CLIENT_PREALLOCATE=false \
	    $(PYTHON) -m pytest -v -n $(GPU_WORKERS) --dist worksteal -m gpu $(GPU_OPTIONS) $(GPU_TESTS)
	$(PYTHON) -u benchmarks/card.py $(UNKNOWNS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable . $(PINS)
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]" $(PINS)
	touch $@ $(VENV)/.installed
