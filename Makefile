PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint notebooks docs wheel-check

demo: $(VENV)/has-plot
	$(BIN)/jaxphase demo

test: $(VENV)/has-test
	$(BIN)/pytest -q -n 2 --dist worksteal

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Runs every notebook. With STORE=--store their outputs are written back.
notebooks: $(VENV)/has-notebooks
	$(BIN)/python notebooks/run.py $(STORE)

docs: $(VENV)/has-plot
	$(BIN)/python docs/make_api.py

wheel-check: $(VENV)/has-dev
	bash .ci/check-install $(BIN)/python

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxphase needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

.PRECIOUS: $(VENV)/has-%
$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
