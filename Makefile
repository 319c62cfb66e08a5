PYTHON ?= python3
VENV ?= .venv
OLDEST ?= .venv-oldest
SCRIPTS := $(if $(filter Windows_NT,$(OS)),Scripts,bin)
BIN := $(VENV)/$(SCRIPTS)
PYTEST := pytest -n auto --dist worksteal
# docs/benchmarks.md names the suites.
SUITES ?= ratios
DEVICE ?= cuda
# Arguments of pytest for `test-oldest`.
TESTS ?= -m "not slow"

.PHONY: demo test test-all test-oldest lint docs pictures bench gpu-report

demo: $(VENV)/.has-train
	$(BIN)/python -m examples.demo

test: $(VENV)/.has-dev
	$(BIN)/$(PYTEST) -m "not slow"

test-all: $(VENV)/.has-dev
	$(BIN)/$(PYTEST)

test-oldest: $(OLDEST)/.has-bounds
	$(OLDEST)/$(SCRIPTS)/$(PYTEST) $(TESTS)

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

docs: $(VENV)/.has-docs
	$(BIN)/sphinx-build --fresh-env --fail-on-warning --quiet docs site

pictures: $(VENV)/.has-dev
	$(BIN)/python -m docs.pictures

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks $(SUITES)

gpu-report: $(VENV)/.has-train
	$(BIN)/python -m benchmarks.report --device $(DEVICE)

$(VENV)/pyvenv.cfg $(OLDEST)/pyvenv.cfg:
	$(PYTHON) -m venv $(@D)

$(VENV)/.has-%: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install -e ".[$*]"
	touch $@

$(OLDEST)/.has-bounds: pyproject.toml | $(OLDEST)/pyvenv.cfg
	$(PYTHON) -m tests.oldest > $(OLDEST)/bounds.txt
	$(OLDEST)/$(SCRIPTS)/python -m pip install --constraint $(OLDEST)/bounds.txt -e ".[test]"
	touch $@
