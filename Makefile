PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# pip leaves this out of an editable install. Where Python may not write bytecode, each start would compile the source.
BYTECODE := $(BIN)/python -m compileall -q cosim components controllers

.PHONY: run test test-slow lint bench docs examples pictures reference

run: $(VENV)/.base
	$(BIN)/cosim run feeder-year

# Tests start many processes. Without stored bytecode, each would compile cosim's source again.
unexport PYTHONDONTWRITEBYTECODE

test: $(VENV)/.test
	$(BIN)/pytest -q -n auto --dist loadfile -m "not browser and not slow"

# The long tests and examples, and the report in a browser, which needs Chromium on PATH.
test-slow: $(VENV)/.test
	$(BIN)/pytest -q -n auto -m "browser or slow"

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict cosim components controllers

# make bench ONLY="year closed_loop" runs some of them.
bench: $(VENV)/.benchmark
	$(BIN)/python benchmarks/run.py $(ONLY)

# The manual as a site, in site/. A broken link or anchor fails it.
docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

examples: $(VENV)/.docs
	$(BIN)/python examples/run_notebooks.py

pictures: $(VENV)/.docs
	$(BIN)/python docs/make_pictures.py

reference: $(VENV)/.base
	$(BIN)/python -m cosim.scenario.reference > docs/reference/scenario-reference.md

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	$(BYTECODE)
	@touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.benchmark $(VENV)/.docs: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	$(BYTECODE)
	@touch $@
