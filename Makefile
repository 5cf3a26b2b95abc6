PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-long test-rates lint notebooks paper-quick docs wheel-check gpu-compile gpu-check

demo: $(VENV)/has-plot
	$(BIN)/jaxphase demo

# ONLY holds more arguments for pytest, such as ONLY=tests/files.
test: $(VENV)/has-test
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not (heavy or slow or rate)" $(ONLY)

test-long: $(VENV)/has-test
	$(BIN)/pytest -q -n 2 --dist worksteal -m "(heavy or slow) and not rate" $(ONLY)

test-rates: $(VENV)/has-test
	$(BIN)/pytest -q -n 2 --dist worksteal -m rate $(ONLY)

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Runs every notebook. With STORE=--store their outputs are written back.
notebooks: $(VENV)/has-notebooks
	$(BIN)/python notebooks/run.py $(STORE)

# A tiny grid of the paper's experiment. The second run must find nothing left to do.
paper-quick: $(VENV)/has-test
	rm -rf build/paper
	$(BIN)/python -m bench.paper --quick --folder build/paper
	again="$$($(BIN)/python -m bench.paper --quick --folder build/paper)" && test -z "$$again"

# The manual as a site, in build/manual. Any warning is an error.
docs: $(VENV)/has-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/manual

wheel-check: $(VENV)/has-dev
	bash .ci/check-install $(BIN)/python

# Compiles the main programs for an H100, with no GPU. It needs Python 3.12 or later.
gpu-compile: $(VENV)/has-gpu-compile
	JAX_PLATFORMS=cpu $(BIN)/python -m bench.gpu.compile

# It installs nothing, so that it runs with no network: PYTHON must have JAX, optax, SciPy and PyTorch.
gpu-check:
	$(PYTHON) -m bench.gpu.check

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxphase needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

.PRECIOUS: $(VENV)/has-%
$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
