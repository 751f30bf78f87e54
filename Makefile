PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test test-browser lint bench reference

run: $(VENV)/.base
	$(BIN)/cosim run feeder-year

test: $(VENV)/.test
	$(BIN)/pytest -q -n auto --dist loadfile -m "not browser"

# Needs Chromium on PATH.
test-browser: $(VENV)/.test
	$(BIN)/pytest -q -m browser

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict cosim components controllers

# make bench ONLY="year closed_loop" runs some of them.
bench: $(VENV)/.benchmark
	$(BIN)/python benchmarks/run.py $(ONLY)

reference: $(VENV)/.base
	$(BIN)/python -m cosim.scenario.reference > docs/scenario-reference.md

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.benchmark: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@
