PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Any of: ratios denoising kernels gradients steps inverse spellings certificate ct mri off_grid quality models learned_mri own_data
SUITES ?= ratios

.PHONY: demo test test-all lint bench gpu-report

demo: $(VENV)/.has-train
	$(BIN)/python -m examples.demo

test: $(VENV)/.has-dev
	$(BIN)/pytest -n auto --dist worksteal -m "not slow"

# Also builds and installs the wheel, runs the notebooks, and tries every method on every model.
test-all: $(VENV)/.has-dev
	$(BIN)/pytest -n auto --dist worksteal

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks $(SUITES)

gpu-report: $(VENV)/.has-dev $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.report

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e ".[$*]"
	touch $@
